// What would make a benchmark's figures say more about the machine's settings than about the drive.
import { basename, join } from 'node:path';
import type { Finding } from '../base/finding.js';
import { attribute, entries } from '../base/os/sysfs.js';
import { hasHypervisor } from '../base/os/virtual.js';

const FAST_CLOCKS = ['tsc', 'kvm-clock', 'arch_sys_counter', 'hyperv_clocksource_tsc_page'];
const SLOW_WAKE_US = 50;
const BUSY_SHARE = 0.25;

function cpuFolders(root: string): string[] {
  const folder = join(root, 'sys/devices/system/cpu');
  return entries(folder).flatMap((name) => (/^cpu\d+$/.test(name) ? [join(folder, name)] : []));
}

function governor(root: string): Finding | undefined {
  const governors = cpuFolders(root).map((cpu) => attribute(cpu, 'cpufreq/scaling_governor') ?? 'performance');
  const slow = governors.find((name) => name !== 'performance');
  if (slow === undefined) return undefined;
  return {
    cause: `the CPU governor is ${slow}, so a thread that sleeps runs slower than one that polls`,
    cure: 'as root, run "cpupower frequency-set -g performance"',
  };
}

function idleStates(root: string): Finding | undefined {
  const folder = join(root, 'sys/devices/system/cpu/cpu0/cpuidle');
  const enabled = entries(folder).filter((state) => attribute(folder, state, 'disable') === '0');
  const wakeUs = Math.max(0, ...enabled.map((state) => Number(attribute(folder, state, 'latency') ?? 0)));
  if (wakeUs < SLOW_WAKE_US) return undefined;
  return {
    cause: `an idle CPU may take ${wakeUs} µs to wake, which counts against interrupts and sleeps`,
    cure: `as root, run "cpupower idle-set -D ${SLOW_WAKE_US}"`,
  };
}

function clock(root: string): Finding | undefined {
  const source = attribute(root, 'sys/devices/system/clocksource/clocksource0/current_clocksource');
  if (source === undefined || FAST_CLOCKS.includes(source)) return undefined;
  return {
    cause: `the clock source is ${source}, so each timestamp may cost a system call`,
    cure: 'choose tsc in /sys/devices/system/clocksource/clocksource0, if it is offered',
  };
}

function hypervisor(root: string): Finding | undefined {
  if (!hasHypervisor(root)) return undefined;
  return {
    cause: 'this is a virtual machine, where interrupts cost more and the host may cache or throttle a disk',
    cure: 'compare only runs that alternate on this machine',
  };
}

function load(root: string): Finding | undefined {
  const average = Number.parseFloat(attribute(root, 'proc/loadavg') ?? '0');
  const cpus = cpuFolders(root).length;
  if (average <= Math.max(1, cpus * BUSY_SHARE)) return undefined;
  return { cause: `the load average is ${average} on ${cpus} CPUs`, cure: 'stop other work first' };
}

function cgroupLimits(root: string): Finding | undefined {
  const group = /^0::(.*)$/m.exec(attribute(root, 'proc/self/cgroup') ?? '')?.[1] ?? '/';
  const folder = join(root, 'sys/fs/cgroup', group);
  const file = ['cpu.max', 'io.max'].find((name) => /^\d/.test(attribute(folder, name) ?? ''));
  if (file === undefined) return undefined;
  return {
    cause: `this process's cgroup is throttled by ${file} (${attribute(folder, file)?.split('\n')[0]})`,
    cure: "lift the limit, such as Docker's --cpus or --device-read-iops",
  };
}

/** `root` is where /sys and /proc are. */
export function machineSkews(root = '/'): Finding[] {
  return [governor, idleStates, clock, hypervisor, load, cgroupLimits].flatMap((check) => check(root) ?? []);
}

function scheduler(disk: string): Finding | undefined {
  const chosen = /\[(.+)\]/.exec(attribute(disk, 'queue/scheduler') ?? '')?.[1] ?? 'none';
  if (chosen === 'none') return undefined;
  return {
    cause: `${basename(disk)} has the ${chosen} I/O scheduler, which reorders requests and costs CPU`,
    cure: `as root, run "echo none > /sys/block/${basename(disk)}/queue/scheduler"`,
  };
}

function stacking(disk: string): Finding | undefined {
  const below = attribute(disk, 'loop/backing_file') ?? entries(disk, 'slaves').join(', ');
  if (below === '') return undefined;
  return {
    cause: `${basename(disk)} is a layer over ${below}, and its figures include that layer`,
    cure: 'to measure the drive, name the drive',
  };
}

/** `disk` is a whole disk's folder in sysfs. */
export function diskSkews(disk: string): Finding[] {
  return [scheduler, stacking].flatMap((check) => check(disk) ?? []);
}
