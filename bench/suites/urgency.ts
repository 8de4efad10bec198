// `cinterrupts` against `interrupt` on the guest's paced drive, through Linux's NVMe driver and through VFIO.
import { type Disk, open, type RequestOptions } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { nowNs } from '#lib/base/system.js';
import { formatDuration } from '#lib/base/units.js';
import { atLeast, atMost } from '../bounds.js';
import { guestSupport, IS_IN_GUEST, runInGuest } from '../guest.js';
import { alternate, printTable, ratio } from '../rounds.js';

const ROUNDS = 3;
const BLOCK_BYTES = 4096;
const PLACES = 4000;
const UNMARKED: RequestOptions = { annotation: 'none' };
const URGENT: RequestOptions = { annotation: 'urgent' };

interface UrgencyRow {
  readonly name: string;
  readonly format: (value: number) => string;
  readonly most?: number;
  readonly least?: number;
}

const perIo = (value: number) => value.toFixed(2);
const ROWS: readonly UrgencyRow[] = [
  ...[32, 128].flatMap((depth) => [
    { name: `Unmarked, depth ${depth}: interrupts per I/O`, format: perIo, most: 0.2 },
    { name: `Unmarked, depth ${depth}: IOPS`, format: (value: number) => value.toFixed(0), least: 0.9 },
  ]),
  { name: 'The first urgent read beside 200 unmarked', format: formatDuration },
  { name: 'The later ones', format: formatDuration, most: 0.2 },
  { name: 'An urgent read that is first in its tick', format: formatDuration, most: 1.05 },
];

const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
/** Reads lie apart, so that the block layer merges none. */
const placeOf = (index: number) => (index % PLACES) * 2 * BLOCK_BYTES;

/** Runs `body` while `depth` unmarked reads keep coming. It can wait for them by `next`, which gives their count. */
async function besideUnmarked<T>(
  disk: Disk,
  depth: number,
  body: (next: () => Promise<number>) => Promise<T>,
): Promise<T> {
  const buffer = disk.allocate(BLOCK_BYTES);
  const state = { sent: 0, done: 0, isOver: false, onDone: () => {} };
  const readers = Array.from({ length: depth }, async () => {
    for (; !state.isOver; state.done++, state.onDone()) await disk.read(buffer, placeOf(state.sent++), UNMARKED);
  });
  await pause(1500);
  const result = await body(async () => {
    await new Promise<void>((resolve) => {
      state.onDone = () => setImmediate(resolve);
    });
    return state.done;
  });
  state.isOver = true;
  await Promise.all(readers);
  return result;
}

async function timeUrgent(disk: Disk): Promise<number> {
  const startNs = nowNs();
  await disk.read(disk.allocate(BLOCK_BYTES), 0, URGENT);
  return nowNs() - startNs;
}

/** A value for each of `ROWS`. */
async function measure(disk: Disk, interrupts: () => number): Promise<number[]> {
  const values: number[] = [];
  for (const depth of [32, 128]) {
    await besideUnmarked(disk, depth, async (next) => {
      const [done, raised, startNs] = [await next(), interrupts(), nowNs()];
      await pause(2000);
      const ios = (await next()) - done;
      values.push((interrupts() - raised) / ios, (1e9 * ios) / (nowNs() - startNs));
    });
  }
  await besideUnmarked(disk, 200, async () => {
    const latenciesNs: number[] = [];
    for (const endNs = nowNs() + 3e9; nowNs() < endNs; await pause(20)) latenciesNs.push(await timeUrgent(disk));
    values.push(latenciesNs[0], median(latenciesNs.slice(1)));
  });
  const buffer = disk.allocate(BLOCK_BYTES);
  const firstsNs: number[] = [];
  while (firstsNs.length < 11) {
    const urgent = timeUrgent(disk);
    await Promise.all(Array.from({ length: 32 }, (_, index) => disk.read(buffer, placeOf(index + 1), UNMARKED)));
    firstsNs.push(await urgent);
  }
  return [...values, median(firstsNs)];
}

async function compare(target: string, interrupts: () => number): Promise<string[]> {
  const under = (policy: 'interrupt' | 'cinterrupts') => async () => {
    const disk = await open(target, { policy });
    return measure(disk, interrupts).finally(() => disk.close());
  };
  const runs = await alternate(ROUNDS, { theirs: under('interrupt'), ours: under('cinterrupts') });
  return ROWS.map(({ name, format, most = Infinity, least = 0 }, row) => {
    const [ours, theirs] = [runs.ours, runs.theirs].map((rounds) => rounds.map((values) => values[row]));
    const times = ratio(ours, theirs);
    atMost(`the ratio for "${name}" on ${target}`, times, most);
    atLeast(`the ratio for "${name}" on ${target}`, times, least);
    return `${format(median(theirs))} → ${format(median(ours))} (${times.toFixed(2)}x)`;
  });
}

export async function run(): Promise<void> {
  if (!IS_IN_GUEST) return runInGuest();
  const { drive, bind, interruptCount, vfioInterruptCount } = await guestSupport();
  const paced = await drive('paced');
  const kernel = await compare(paced.block, () => interruptCount(paced));
  await bind(paced.address);
  const vfio = await compare(`vfio://${paced.address}/1`, vfioInterruptCount);
  printTable(
    ['`interrupt` → `cinterrupts`', "Linux's driver", 'VFIO'],
    ROWS.map(({ name }, row) => [name, kernel[row], vfio[row]]),
  );
}
