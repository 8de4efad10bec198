import { expect, test } from 'vitest';
import { writeCountOf } from '#lib/backends/sim/write-count.js';
import { Op } from '#lib/base/operations.js';
import { DeviceModel } from '#lib/drive-model/model.js';
import { parseDrive } from '#lib/drive-model/settings.js';

/** When each of some requests of 4 KiB completes, in µs, if all are submitted at once. */
function dueTimes(target, ops) {
  const model = new DeviceModel(parseDrive(target));
  return ops.map((op) => {
    model.accept(op, 4096, { nowNs: 0 });
    return model.dueNs / 1000;
  });
}
const writes = (count) => new Array(count).fill(Op.write);

test('writes keep their speed for the fresh bytes, and slow down evenly over as many again', () => {
  expect(dueTimes('sim:latency=10,cliff=8k:5x', writes(6))).toEqual([10, 10, 10, 30, 50, 50]);
});

test('the limits on IOPS and bandwidth fall by the same factor', () => {
  expect(dueTimes('sim:latency=0,iops=1k,cliff=1:4x', writes(4))).toEqual([0, 1000, 5000, 9000]);
  expect(dueTimes('sim:latency=0,bandwidth=4096000,cliff=1:4x', writes(3))).toEqual([1000, 5000, 9000]);
});

test('reads neither wear the drive nor slow down, and a trim brings nothing back', () => {
  const ops = [Op.read, Op.write, Op.read, Op.trim, Op.write];
  expect(dueTimes('sim:latency=10,cliff=1:4x', ops)).toEqual([10, 10, 10, 10, 40]);
});

test('each drive that one thread opens is a fresh one', () => {
  writeCountOf('sim:cliff=1g:2x')[0] = 5n;
  expect(writeCountOf('sim:cliff=1g:2x')[0]).toBe(0n);
});

test.each(['2g', '0:4x', '2g:4', '2g:x', '2g:0.5x', 'much:4x'])('cliff=%s is refused', (text) => {
  expect(() => parseDrive(`sim:cliff=${text}`)).toThrow(/cliff of sim: is '/);
});
