// The kernel's account of who has had the CPUs. A container may hide any of it, and what is hidden counts as 0.

import { join } from 'node:path';
import { total } from '../statistics.js';
import { attribute, entries } from './sysfs.js';

/** The unit of times in procfs, which is the same on every architecture that Node runs on. */
export const TICK_NS = 1e7;
/** The flag of a kernel thread in /proc/PID/stat. */
const PF_KTHREAD = 0x20_0000;

/** What one CPU has done since the machine started. */
export interface CpuTime {
  readonly userNs: number;
  /** It leaves out interrupt handlers, hard and soft. */
  readonly systemNs: number;
  /** The time in which the CPU had work, and a hypervisor ran something else. */
  readonly stealNs: number;
}

/** Running totals, of which only the difference between two readings has a meaning. */
export interface CpuTimes {
  /** By the CPU's number. */
  readonly cpus: ReadonlyMap<number, CpuTime>;
  /** The time of all this process's threads, which include io_uring's workers. */
  readonly ownUserNs: number;
  readonly ownSystemNs: number;
  /** The time, on any CPU, of the other processes that this one can see, and of their children that have ended. */
  readonly othersNs: number;
  readonly kernelThreadsNs: number;
  /** How long the CPU quota of this process's cgroup, or of one above it, has held threads back. */
  readonly throttledNs: number;
}

function readCpus(root: string): CpuTimes['cpus'] {
  const lines = [...(attribute(root, 'proc/stat') ?? '').matchAll(/^cpu(\d+) (.*)/gm)];
  return new Map(
    lines.map(([, cpu, columns]) => {
      const [user, nice, system, , , , , steal = 0] = columns.split(' ').map((ticks) => Number(ticks) * TICK_NS);
      return [Number(cpu), { userNs: user + nice, systemNs: system, stealNs: steal }];
    }),
  );
}

function readProcess(root: string, id: string) {
  const text = attribute(root, 'proc', id, 'stat') ?? '';
  // The second field is the command's name, which may hold spaces and brackets. proc(5) numbers the fields from 1.
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
  const field = (number: number) => Number(fields[number - 3] ?? 0);
  return {
    id: Number.parseInt(text, 10),
    isKernelThread: (field(9) & PF_KTHREAD) !== 0,
    userNs: field(14) * TICK_NS,
    systemNs: field(15) * TICK_NS,
    childrenNs: (field(16) + field(17)) * TICK_NS,
  };
}

/** A container sees its own cgroup at the top of the mount, so the walk up from the full path reaches that too. */
function readThrottledNs(root: string): number {
  const groups = attribute(root, 'proc/self/cgroup') ?? '';
  const versions = [
    { member: /^0::(.*)/m, mount: 'sys/fs/cgroup', counter: /^throttled_usec (\d+)/m, unitNs: 1000 },
    { member: /[:,]cpu(?:,\w+)*:(.*)/, mount: 'sys/fs/cgroup/cpu', counter: /^throttled_time (\d+)/m, unitNs: 1 },
  ];
  const times = versions.flatMap(({ member, mount, counter, unitNs }) => {
    const names = (member.exec(groups)?.[1] ?? '').split('/').filter((name) => name !== '');
    const folders = Array.from({ length: names.length + 1 }, (_, depth) => join(root, mount, ...names.slice(0, depth)));
    return folders.map((folder) => Number(counter.exec(attribute(folder, 'cpu.stat') ?? '')?.[1] ?? 0) * unitNs);
  });
  return total(times);
}

/** It reads a file for each process, which takes some milliseconds. `root` holds `proc` and `sys`. */
export function readCpuTimes(root = '/'): CpuTimes {
  const cpus = readCpus(root);
  const own = readProcess(root, 'self');
  const others = entries(root, 'proc')
    .filter((name) => /^\d+$/.test(name) && Number(name) !== own.id)
    .map((id) => readProcess(root, id));
  const timeOf = (some: typeof others) => total(some.map((one) => one.userNs + one.systemNs + one.childrenNs));
  return {
    cpus,
    ownUserNs: own.userNs,
    ownSystemNs: own.systemNs,
    othersNs: timeOf(others.filter((one) => !one.isKernelThread)),
    kernelThreadsNs: timeOf(others.filter((one) => one.isKernelThread)),
    throttledNs: readThrottledNs(root),
  };
}
