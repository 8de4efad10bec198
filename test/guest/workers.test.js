// A passthrough command that finds no tag is sent later, by one of io_uring's workers. Kernels have faults on that path.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { withDisk } from './support/disks.js';
import { drive, setQueueAttribute } from './support/system.js';
import { test } from './support/test.js';
import { watchTimeouts } from './support/timeouts.js';

const EVERY_KERNEL = { everyKernel: true };
const BLOCK = 4096;
const TAGS = 4;
const DEPTH = 6 * TAGS;
const ROUNDS = 30;

/** Starts a request in every slot, and computes meanwhile, since workers born in an interrupt cut addresses. */
function runAll(batch, start) {
  for (let slot = 0; slot < DEPTH; slot++) start(slot);
  batch.wait(0);
  for (const endMs = performance.now() + 3; performance.now() < endMs; ) new Float64Array(4096).sort();
  batch.wait(batch.inFlight);
  for (let slot = 0; slot < DEPTH; slot++) assert.equal(batch.result(slot), BLOCK);
}

test('commands that find no tag succeed with unregistered buffers', EVERY_KERNEL, async ({ after }) => {
  const large = await drive('large');
  setQueueAttribute(large, 'nr_requests', TAGS, after);
  await withDisk(large.generic, { write: true }, async (disk) => {
    const batch = disk.batch();
    const buffers = Array.from({ length: DEPTH }, () => disk.allocate(2 * BLOCK).subarray(512, 512 + BLOCK));
    for (let round = 0; round < ROUNDS; round++) {
      const data = buffers.map((buffer) => Buffer.from(buffer.fill(randomBytes(16))));
      runAll(batch, (slot) => batch.write(slot, buffers[slot], slot * BLOCK));
      runAll(batch, (slot) => batch.read(slot, buffers[slot].fill(0), slot * BLOCK));
      assert.deepEqual(buffers, data);
    }
    batch.close();
    await Promise.all(buffers.map((_, slot) => disk.trim(slot * BLOCK, BLOCK)));
    assert.ok(disk.stats().engine.unregisteredTransfers >= 2 * ROUNDS * DEPTH);
  });
});

// Linux 6.12's worker reads the command from its entry in the ring again, by when other commands have been submitted.
for (const policy of ['interrupt', 'poll']) {
  test(`commands that find no tag are not replaced by later ones, under ${policy}`, EVERY_KERNEL, async ({ after }) => {
    const large = await drive('large');
    setQueueAttribute(large, 'nr_requests', TAGS, after);
    await withDisk(large.generic, { policy, write: true }, async (disk) => {
      let wrong = 0;
      const rewrite = async (_, index) => {
        const [data, found] = [disk.allocate(BLOCK), disk.allocate(BLOCK)];
        for (let round = 0; round < ROUNDS; round++) {
          await disk.write(data.fill(randomBytes(16)), index * BLOCK);
          await disk.read(found, index * BLOCK);
          if (!found.equals(data)) wrong++;
        }
      };
      await Promise.all(Array.from({ length: 2 * DEPTH }, rewrite));
      assert.equal(wrong, 0);
    });
  });
}

// A process that ends waits for its workers, and polls for nothing meanwhile.
test('a process that is killed with more polled commands than tags ends without a timeout', async ({ after }) => {
  const large = await drive('large');
  const timeouts = watchTimeouts(large, after);
  setQueueAttribute(large, 'nr_requests', TAGS, after);
  const program = `
    import { open } from 'qpair';
    const disk = await open('${large.generic}', { policy: 'poll' });
    const [batch, buffer] = [disk.batch(), disk.allocate(${BLOCK})];
    for (let slot = 0; slot < ${DEPTH}; slot++) batch.read(slot, buffer, 0);
    batch.wait(0);
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), 100);`;
  const { signal } = spawnSync(process.execPath, ['--input-type=module', '-e', program], { cwd: import.meta.dirname });
  assert.deepEqual([signal, timeouts()], ['SIGKILL', 0]);
});

/** The length in the iovec at the start of each writable mapping that begins at a multiple of 4 GiB. */
function alignedVectorLengths() {
  const starts = [...fs.readFileSync('/proc/self/maps', 'utf8').matchAll(/^(\w+0{8})-\w+ rw/gm)];
  const memory = fs.openSync('/proc/self/mem', 'r');
  const lengths = starts.map(([, start]) => {
    const length = Buffer.alloc(8);
    fs.readSync(memory, length, 0, 8, BigInt(`0x${start}`) + 8n);
    return Number(length.readBigUInt64LE());
  });
  fs.closeSync(memory);
  return lengths;
}

test('an unregistered buffer is named from an address of which 32 bits point at nothing', EVERY_KERNEL, async () => {
  const length = 7 * BLOCK;
  await withDisk((await drive('large')).generic, { depth: 1 }, (disk) => {
    assert.ok(!alignedVectorLengths().includes(length));
    assert.equal(disk.readSync(disk.allocate(length + BLOCK).subarray(512, 512 + length), 0), length);
    assert.ok(alignedVectorLengths().includes(length));
  });
});
