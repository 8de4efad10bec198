// Runs inside the test guest: the user-space driver against polled io_uring, in turns on one emulated drive.
import { type OpenOptions, open } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { atLeast, atMost } from '../bounds.js';
import { guestSupport } from '../guest.js';
import { alternate, printTable, ratio } from '../rounds.js';

const { drive, bind, unbind } = await guestSupport();

const ROUNDS = 5;
const RUN_MS = 500;
const BLOCK = 4096;
const BLOCKS = 2 ** 14;
/** How many completions to wait for before sending more. Each side is given its best. */
const BATCHES = [1, 8, 16, 32];

async function readAtRandom(target: string, options: OpenOptions, min: number, runMs = RUN_MS) {
  const disk = await open(target, options);
  if (disk.info.polling !== 'device') throw new Error(`${target} is not being polled`);
  const buffers = Array.from({ length: disk.info.depth }, () => disk.allocate(BLOCK));
  const batch = disk.batch();
  let block = 1;
  const send = (slot: number) => {
    block = (block * 2053 + 13849) % BLOCKS;
    batch.read(slot, buffers[slot], block * BLOCK);
  };
  for (const slot of buffers.keys()) send(slot);
  // The first requests pin the memory.
  batch.submit();
  const startMs = performance.now();
  let ios = 0;
  while (performance.now() - startMs < runMs) {
    const count = batch.wait(min);
    for (let index = 0; index < count; index++) {
      ios += batch.result(batch.completed[index]) / BLOCK;
      send(batch.completed[index]);
    }
  }
  const iops = (ios / (performance.now() - startMs)) * 1000;
  const { submissionDoorbells, completionDoorbells } = disk.stats().engine;
  batch.close();
  await disk.close();
  return { iops, doorbells: (submissionDoorbells + completionDoorbells) / ios };
}

const POLL = { name: 'poll', device: true } as const;
const { address } = await drive('large');
const vfioTarget = `vfio://${address}/1`;

async function bestIops(target: string): Promise<number> {
  const options = { depth: 32, policy: POLL };
  await readAtRandom(target, options, 1, RUN_MS / 5);
  let best = 0;
  for (const min of BATCHES) best = Math.max(best, (await readAtRandom(target, options, min)).iops);
  return best;
}

const { vfio, uring } = await alternate(ROUNDS, {
  vfio: () => bind(address).then(() => bestIops(vfioTarget)),
  uring: () => unbind(address).then(async () => bestIops((await drive('large')).block)),
});
const gain = ratio(vfio, uring);
console.log("4 KiB random reads of QEMU's emulated drive.\n");
printTable(
  ['Depth', '`vfio://` IOPS', 'Polled io_uring IOPS', 'Ratio'],
  [[32, median(vfio).toFixed(0), median(uring).toFixed(0), `${gain.toFixed(2)}x`]],
);
atLeast('the IOPS of vfio:// over those of io_uring', gain, 1);

await bind(address);
const rows = [];
for (const min of [1, 16, 32]) {
  const { doorbells } = await readAtRandom(vfioTarget, { depth: 128, policy: POLL }, min, 2 * RUN_MS);
  rows.push([128, `\`wait(${min})\``, doorbells.toFixed(3)]);
  atMost(`the doorbells for each I/O with wait(${min})`, doorbells, 0.1);
}
printTable(['Depth', 'The loop calls', 'Doorbells an I/O'], rows);
