// What a benchmark's job asks of the kernel's path, as the drive and the block layer see it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { setPriorities } from '#lib/backends/priority.js';
import { openWishing } from '#lib/disk/open.js';
import { insisting, MODES, mountNew } from './support/disks.js';
import { drive, interruptCount, run } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';

const BLOCKS = 8;
const TUNING = { sqThread: { cpu: null }, hasPriority: false, flushesMetadata: false, writesMetadata: false };

for (const node of ['generic', 'file']) {
  test(`an SQ thread serves a ${node} target in every mode`, { everyKernel: true }, async ({ after }) => {
    const first = await drive('first');
    if (node === 'file') {
      mountNew(first.block, after);
      fs.writeFileSync('/mnt/data', Buffer.alloc(BLOCKS * 4096), { flush: true });
    }
    for (const mode of MODES) {
      const options = { write: true, policy: insisting(mode) };
      const disk = await openWishing(first[node] ?? '/mnt/data', options, undefined, TUNING);
      try {
        const blocks = Array.from({ length: BLOCKS }, () => randomBytes(4096));
        await Promise.all(blocks.map((block, index) => disk.write(block, index * 4096)));
        await disk.flush();
        const copies = blocks.map(() => disk.allocate(4096));
        const before = interruptCount(first);
        await Promise.all(copies.map((copy, index) => disk.read(copy, index * 4096)));
        disk.readSync(copies[0], 0);
        assert.equal(interruptCount(first) > before, mode === 'interrupt', mode);
        assert.ok(Buffer.concat(copies).equals(Buffer.concat(blocks)), mode);
        assert.match(fs.readdirSync('/proc/self/task').map(nameOf).join(), /iou-sqp/);
      } finally {
        await disk.close();
      }
    }
  });
}

function nameOf(thread) {
  try {
    return fs.readFileSync(`/proc/self/task/${thread}/comm`, 'latin1');
  } catch {
    return ''; // The thread has ended.
  }
}

test('ext4 is asked to sync metadata only if the job says so, on every engine', async ({ after }) => {
  mountNew((await drive('first')).block, after);
  fs.writeFileSync('/mnt/data', Buffer.alloc(4096), { flush: true });
  const traced = traceEvents(['ext4/ext4_sync_file_enter'], after);
  for (const engine of ['io_uring', 'aio', 'threads']) {
    for (const flushesMetadata of [true, false]) {
      const tuning = { ...TUNING, sqThread: undefined, flushesMetadata, writesMetadata: !flushesMetadata };
      const disk = await openWishing('/mnt/data', { write: true, engine }, undefined, tuning);
      const trace = await traced(async () => {
        await disk.flush();
        await disk.write(disk.allocate(4096), 0, { durable: true });
      }).finally(() => disk.close());
      const [flush, write] = [...trace.matchAll(/datasync (\d)/g)].map((match) => match[1] === '0');
      // A drive's own durable write may stand in for the write's fdatasync, but never for its fsync.
      assert.deepEqual([flush, write ?? false], [flushesMetadata, !flushesMetadata], engine);
    }
  }
});

test("the block layer sees the thread's priority, also on requests that an SQ thread submits", async ({ after }) => {
  const { block } = await drive('first');
  const traced = traceEvents(['block/block_rq_issue'], after);
  setPriorities({ ioPriority: 0x2003, nice: 0 }, 'the test');
  after(() => run('ionice', '-c', 0, '-p', process.pid));
  // No other test has an SQ thread on this CPU, so it starts only now.
  for (const [wish, sqThread] of [[], ['aio'], ['sync'], [undefined, { cpu: 1 }]]) {
    const disk = await openWishing(block, {}, wish, { ...TUNING, sqThread, hasPriority: true });
    const trace = await traced(() => disk.read(disk.allocate(36864), 0)).finally(() => disk.close());
    assert.match(trace, / 36864 \(\) 0 \+ 72 rt,0,3 /, wish);
  }
});
