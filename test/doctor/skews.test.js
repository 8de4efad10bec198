import { expect, test } from 'vitest';
import { diskSkews, machineSkews } from '#lib/doctor/skews.js';
import { tree } from './tree.js';

const CPU = 'sys/devices/system/cpu';
const CLOCK = 'sys/devices/system/clocksource/clocksource0/current_clocksource';
const TUNED_MACHINE = {
  [`${CPU}/cpu0/cpufreq/scaling_governor`]: 'performance',
  [`${CPU}/cpu1/cpufreq/scaling_governor`]: 'performance',
  [`${CPU}/cpu0/cpuidle/state2/latency`]: 290,
  [`${CPU}/cpu0/cpuidle/state2/disable`]: 1,
  [CLOCK]: 'tsc',
  'proc/cpuinfo': 'flags\t: fpu sse2',
  'proc/loadavg': '0.31 2.00 3.00 1/200 99',
  'proc/self/cgroup': '0::/job',
  'sys/fs/cgroup/job/cpu.max': 'max 100000',
  'sys/fs/cgroup/job/io.max': '',
};
const TUNED_DISK = { 'queue/scheduler': '[none] mq-deadline' };

test('a tuned machine gets no note, and neither does one whose sysfs is hidden', () => {
  expect([...machineSkews(tree(TUNED_MACHINE)), ...diskSkews(tree(TUNED_DISK))]).toEqual([]);
  expect([...machineSkews(tree({})), ...diskSkews(tree({}))]).toEqual([]);
});

test.each([
  [`${CPU}/cpu1/cpufreq/scaling_governor`, 'powersave', 'governor is powersave'],
  [`${CPU}/cpu0/cpuidle/state2/disable`, 0, '290 µs to wake'],
  [CLOCK, 'hpet', 'clock source is hpet'],
  ['proc/cpuinfo', 'flags\t: fpu hypervisor', 'virtual machine'],
  ['proc/loadavg', '3.50 0 0', '3.5 on 2 CPUs'],
  ['sys/fs/cgroup/job/cpu.max', '50000 100000', 'cpu.max'],
  ['sys/fs/cgroup/job/io.max', '259:0 rbps=max riops=1000', 'riops=1000'],
])('%s of %s is noted', (path, value, words) => {
  expect(machineSkews(tree({ ...TUNED_MACHINE, [path]: value }))).toMatchObject([
    { cause: expect.stringContaining(words) },
  ]);
});

test.each([
  ['queue/scheduler', 'none [bfq]', 'the bfq I/O scheduler'],
  ['slaves/sda2', '', 'a layer over sda2'],
])("a disk's %s is noted", (path, value, words) => {
  expect(diskSkews(tree({ ...TUNED_DISK, [path]: value }))).toMatchObject([{ cause: expect.stringContaining(words) }]);
});
