import { describe, expect, test } from 'vitest';
import { Op } from '#lib/base/operations.js';
import { Wait } from '#lib/base/request.js';
import { DeviceModel } from '#lib/drive-model/model.js';
import { Schedule } from '#lib/drive-model/schedule.js';
import { parseDrive } from '#lib/drive-model/settings.js';
import { mean } from '../simulation/scenario.js';

/** The latencies of `count` requests that are submitted `gapNs` apart. */
function latencies(target, count, { gapNs = 1e6, op = Op.read, bytes = 4096, traceNs } = {}) {
  const model = new DeviceModel(parseDrive(target), traceNs);
  return Array.from({ length: count }, (_, index) => {
    const nowNs = 5e9 + index * gapNs;
    model.accept(op, bytes, { nowNs });
    return model.failed ? 'failed' : model.dueNs - nowNs;
  });
}

describe('the device model', () => {
  test('has a latency for each direction, and adds the time of the transfer', () => {
    const target = 'sim:read=80us,write=20,flush=1ms,bandwidth=1000000000';
    expect(Object.values(Op).flatMap((op) => latencies(target, 1, { op }))).toEqual([84_096, 24_096, 1e6, 1e6, 20_000]);
    expect(latencies(target, 1, { bytes: 1e6 })).toEqual([1_080_000]);
  });

  test.each(['5%', '10us'])('a jitter of %s spreads latencies evenly around the mean', (jitter) => {
    const all = latencies(`sim:latency=200us,jitter=${jitter}`, 10_000);
    expect([Math.min(...all), mean(all), Math.max(...all)].map((ns) => Math.round(ns / 1000))).toEqual([190, 200, 210]);
  });

  test('queues what exceeds its IOPS or its bandwidth', () => {
    expect(latencies('sim:latency=100us,iops=50k', 3, { gapNs: 0 })).toEqual([100_000, 120_000, 140_000]);
    expect(latencies('sim:latency=0,bandwidth=4096000', 3, { gapNs: 0 })).toEqual([1e6, 2e6, 3e6]);
  });

  test('steps by time or by count, from its first request', () => {
    expect(latencies('sim:latency=4,step=2ms:1us,step=3ios:2x', 4)).toEqual([4000, 4000, 1000, 8000]);
  });

  test('spikes at the end of each period', () => {
    expect(latencies('sim:latency=1,spike=3ms:1ms:9x', 6)).toEqual([1000, 1000, 9000, 1000, 1000, 9000]);
  });

  test('plays a trace over and over', () => {
    expect(latencies('sim:', 5, { traceNs: Float64Array.of(7, 9) })).toEqual([7, 9, 7, 9, 7]);
  });

  test('fails a share of requests, which the seed alone chooses', () => {
    const failures = (more) =>
      latencies(`sim:errors=10%,${more}`, 10_000).flatMap((ns, at) => (ns === 'failed' ? at : []));
    expect(failures('seed=7').length / 1000).toBeCloseTo(1, 1);
    expect(failures('seed=7,jitter=5%')).toEqual(failures('seed=7'));
    expect(failures('seed=8')).not.toEqual(failures('seed=7'));
  });
});

describe('the schedule', () => {
  function filled(order, dues, loud = []) {
    const schedule = new Schedule(dues.length, { order, seed: 1 });
    for (const [slot, dueNs] of dues.entries()) schedule.add(slot, loud.includes(slot), { dueNs }, { nowNs: 0 });
    return schedule;
  }
  function taken(schedule, nowNs) {
    const slots = new Int32Array(16);
    return [...slots.subarray(0, schedule.take(slots, { nowNs }))];
  }
  const wait = (fields) => Object.assign(new Wait(), fields);

  test('completes by time, in the order of submission, or shuffled', () => {
    expect(taken(filled('due', [30, 10, 20]), 20)).toEqual([1, 2]);
    expect(taken(filled('fifo', [30, 10, 20]), 29)).toEqual([]);
    expect(taken(filled('fifo', [30, 10, 20]), 30)).toEqual([0, 1, 2]);
    const inOrder = [0, 1, 2, 3, 4, 5, 6, 7];
    const shuffled = taken(filled('random', inOrder), 7);
    expect(shuffled).not.toEqual(inOrder);
    expect(shuffled.toSorted()).toEqual(inOrder);
  });

  test('a sleep ends at a loud completion or at its time, and never at a quiet one', () => {
    const schedule = filled('due', [10, 20, 30, 40], [1, 3]);
    const ends = [{}, { loud: 2 }, { untilNs: 15 }, { count: 1 }].map((each) => schedule.wakeAtNs(wait(each), true));
    expect(ends).toEqual([20, 40, 15, 20]);
  });

  test('a count of quiet completions ends only a blocking sleep', () => {
    const schedule = filled('due', [10, 20, 30]);
    expect([true, false].map((blocking) => schedule.wakeAtNs(wait({ count: 2, untilNs: 99 }), blocking))).toEqual([
      20, 99,
    ]);
  });
});

describe('a sim: target', () => {
  test('overrides its preset, in any order, case and spacing', () => {
    const drive = parseDrive('sim: Read = 60 µs , TLC,');
    expect(drive).toMatchObject({ readNs: 60_000, writeNs: 20_000 });
    expect(drive).toEqual(parseDrive('sim:preset=tlc,read=60'));
  });

  test.each([
    ['latancy=1us', "sim: has no setting 'latancy'; did you mean latency?"],
    ['constructor=1', "sim: has no setting 'constructor'"],
    ['latency', 'latency of sim: has no value'],
    ['latency=-1us', "latency of sim: is '-1us', which is not a duration"],
    ['latency=2h', 'give at most an hour'],
    ['jitter=5', 'write it like 5% or 0.05'],
    ['errors=101%', 'give 0% to 100%'],
    ['iops=0', 'give at least 1'],
    ['size=1000', 'whole 512-byte blocks'],
    ['blocksize=3k', 'give 512, 1k, 2k or 4k'],
    ['step=2s', 'write it like 2s:100us'],
    ['step=2s:1x,step=1s:2x', 'out of order'],
    ['spike=1ms:2ms:9x', 'within the period'],
    ['preset=optan', 'did you mean optane?'],
    ['optane,tlc', 'keep one'],
    ['column=2', 'add trace=FILE'],
  ])('sim:%s is refused', (settings, message) => {
    expect(() => parseDrive(`sim:${settings}`)).toThrow(message);
  });
});
