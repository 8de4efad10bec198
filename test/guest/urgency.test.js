// Calibrated interrupts on Linux's NVMe driver and on the user-space one, judged by counts and order.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename } from 'node:path';
import { diagnose } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { system } from '#lib/base/system.js';
import { keepBatchReading, keepReading, URGENT, waitsBehind } from '../support/urgency.js';
import { PACED_BURST } from './runner/hardware.js';
import { mountNew, withDisk } from './support/disks.js';
import { drive, interruptCount, vfioInterruptCount } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';
import { boundDrive, NOBODY } from './vfio/support.js';

const CALIBRATED = { policy: 'cinterrupts' };
const BLOCK_BYTES = 4096;
const STRIDE_BYTES = 2 ** 20;

/** Makes a read for each annotation in one tick, and resolves to their indexes in the order of delivery. */
async function readInOneTick(disk, annotations) {
  const order = [];
  const buffer = disk.allocate(BLOCK_BYTES);
  const read = (annotation, index) =>
    disk.read(buffer, index * STRIDE_BYTES, { annotation }).then(() => order.push(index));
  await Promise.all(annotations.map(read));
  return order;
}

/** Takes the requests that the paced drive lets through at once after a pause. */
const spendBurst = (disk) => readInOneTick(disk, Array(PACED_BURST + 4).fill('none'));

test('the driver is given an urgent read first and a barrier last', { everyKernel: true }, async ({ after }) => {
  const { block, generic, blockSize } = await drive('small');
  const trace = traceEvents(['nvme/nvme_setup_cmd'], after);
  const unmarked = Array(6).fill('none');
  for (const [target, engine] of [
    [block, 'io_uring'],
    [block, 'aio'],
    [generic, 'io_uring'],
  ]) {
    await withDisk(target, { ...CALIBRATED, engine }, async (disk) => {
      const sent = async (annotations) => {
        const events = await trace(() => readInOneTick(disk, annotations));
        return [...events.matchAll(/nvme_cmd_read slba=(\d+)/g)].map(([, lba]) => (lba * blockSize) / STRIDE_BYTES);
      };
      // Linux 6.1 refuses the first commands that use registered buffers, and those are sent again.
      await readInOneTick(disk, unmarked);
      const how = `${engine} on ${target}`;
      assert.equal((await sent(['barrier', ...unmarked])).indexOf(0), 6, how);
      assert.equal((await sent(['urgent', ...unmarked]))[0], 0, how);
      assert.equal((await sent([...unmarked, 'urgent']))[0], 6, how);
    });
  }
});

for (const via of ['the kernel', 'VFIO']) {
  const pacedDrive = async (after) => {
    if (via === 'VFIO') return { target: (await boundDrive('paced', after)).target, interrupts: vfioInterruptCount };
    const paced = await drive('paced');
    return { target: paced.block, interrupts: () => interruptCount(paced) };
  };

  test(`through ${via}, unmarked reads raise a fifth of the interrupts, and the drive never runs dry`, async ({
    after,
  }) => {
    const { target, interrupts } = await pacedDrive(after);
    const [depth, warmUp, count] = [32, 64, 128];
    const ratesOf = async (policy, load) =>
      withDisk(target, { policy }, async (disk) => {
        const marks = [];
        await load(disk, (done) => marks.push({ done, interrupts: interrupts(), batches: disk.stats().batches }));
        const [done, raised, refills] = ['done', 'interrupts', 'batches'].map((key) => marks[1][key] - marks[0][key]);
        return { interrupts: raised / done, refill: done / refills };
      });
    const byPromises = async (disk, mark) => {
      const load = keepReading(disk, depth);
      for (const length of [warmUp, count]) await load.after(length).then(() => mark(load.done));
      await load.stop();
    };
    const inLoop = (disk, mark) => {
      const ends = [warmUp, warmUp + count];
      keepBatchReading(disk, depth, (done) => {
        if (done >= ends[0] && ends.shift()) mark(done);
        return ends.length === 0;
      });
    };
    const usual = await ratesOf('interrupt', inLoop);
    for (const load of [byPromises, inLoop]) {
      const ours = await ratesOf('cinterrupts', load);
      assert.ok(ours.interrupts <= usual.interrupts / 5, `${ours.interrupts} against ${usual.interrupts}`);
      assert.ok(ours.refill <= 0.75 * depth, `${ours.refill} of ${depth} are refilled at once`);
    }
  });

  test(`through ${via}, an urgent read passes 200 unmarked ones, and is first in its tick`, async ({ after }) => {
    const { target } = await pacedDrive(after);
    await withDisk(target, CALIBRATED, async (disk) => {
      await spendBurst(disk);
      const places = [];
      while (places.length < 3)
        places.push((await readInOneTick(disk, ['urgent', ...Array(12).fill('none')])).indexOf(0));
      assert.equal(median(places), 0, `${places}`);

      const load = keepReading(disk, 200);
      const waits = await waitsBehind(disk, load, 15);
      // Under `interrupt` each would wait for all 200.
      assert.ok(median(waits) <= 200 / 5 && load.done >= 15, `${waits}`);
      await load.stop();
    });
  });
}

test('no policy wakes for nothing on a slow drive', async () => {
  const { block } = await drive('paced');
  const count = 24;
  for (const policy of ['coalesce', 'adaptive', 'cinterrupts']) {
    await withDisk(block, { policy }, async (disk) => {
      await spendBurst(disk);
      const buffer = disk.allocate(BLOCK_BYTES);
      const before = system().threadUsage().voluntarySwitches;
      for (let index = 0; index < count; index++) disk.readSync(buffer, 0, { annotation: 'none' });
      const switches = system().threadUsage().voluntarySwitches - before;
      assert.ok(switches <= 1.5 * count, `${policy} slept ${switches} times for ${count} reads`);
    });
  }
});

test('unmarked writes to a file, which are not polled, still share their wake-ups', async ({ after }) => {
  mountNew((await drive('small')).block, after);
  fs.writeFileSync('/mnt/data', Buffer.alloc(16 * BLOCK_BYTES), { flush: true });
  await withDisk('/mnt/data', { write: true, policy: { name: 'coalesce', timeoutNs: 1e9 } }, async (disk) => {
    assert.equal(disk.info.polling, 'device');
    const buffer = disk.allocate(BLOCK_BYTES).fill(7);
    await disk.read(disk.allocate(BLOCK_BYTES), 0);
    const batch = disk.withAnnotation('none').batch();
    for (let slot = 0; slot < 16; slot++) batch.write(slot, buffer, slot * BLOCK_BYTES);
    assert.equal(batch.wait(), 16);
    batch.close();
  });
  assert.deepEqual(fs.readFileSync('/mnt/data'), Buffer.alloc(16 * BLOCK_BYTES, 7));
});

test('an urgent read has the real-time class beside background work, where the process may ask', async ({ after }) => {
  const { block } = await drive('small');
  const scheduler = `/sys/block/${basename(block)}/queue/scheduler`;
  fs.writeFileSync(scheduler, 'mq-deadline');
  after(() => fs.writeFileSync(scheduler, 'none'));
  const trace = traceEvents(['block/block_rq_issue'], after);
  const realTime = (events) =>
    [...events.matchAll(/\) (\d+) \+ \d+ rt,/g)].map(([, sector]) => (sector * 512) / STRIDE_BYTES);
  for (const engine of ['io_uring', 'aio']) {
    await withDisk(block, { ...CALIBRATED, engine }, async (disk) => {
      assert.deepEqual(realTime(await trace(() => disk.read(disk.allocate(BLOCK_BYTES), 0, URGENT))), [], engine);
      assert.deepEqual(realTime(await trace(() => readInOneTick(disk, ['none', 'urgent', 'none']))), [1], engine);
    });
  }
  // This disk has a queue of its own, so the refusal that it remembers reaches no other test.
  await withDisk(block, CALIBRATED, async (disk) => {
    const events = await trace(async () => {
      process.seteuid(NOBODY);
      const order = await readInOneTick(disk, ['none', 'urgent', 'none']).finally(() => process.seteuid(0));
      assert.equal(order.length, 3);
    });
    assert.deepEqual(realTime(events), []);
  });
});

test('a drive without poll queues says so in info and in doctor', async () => {
  const path = '/qpair/scratch/unpolled.bin';
  const saysSo = /no hardware interrupts.*vda has no poll queues/;
  fs.writeFileSync(path, Buffer.alloc(BLOCK_BYTES));
  await withDisk(path, CALIBRATED, ({ info }) => {
    assert.equal(info.polling, 'none');
    assert.match(info.warnings.join('\n'), saysSo);
  });
  assert.match((await diagnose(path)).notes.map(({ cause }) => cause).join('\n'), saysSo);
  await withDisk((await drive('small')).block, CALIBRATED, ({ info }) => {
    assert.deepEqual([info.polling, info.warnings], ['device', []]);
  });
});
