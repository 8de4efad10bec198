import { closeSync, readSync } from 'node:fs';
import { addon } from '../../base/addon.js';
import { codeOf, messageOf } from '../../base/errors.js';
import { attribute } from '../../base/os/sysfs.js';

interface Counters {
  /** Returns a descriptor. It counts on this thread, and on those that it starts later. */
  openCounter(type: number, config: number, kernelMode: boolean): number;
  sampleClockHz(): number;
}

/** The kernel's `PERF_TYPE_HARDWARE` and `PERF_COUNT_HW_CPU_CYCLES`. */
const CPU_CYCLES = { type: 0, config: 0 };
const CLOCK_SAMPLES = 300;
/** Filling this much fresh memory moves any counter that works. */
const PROOF_BYTES = 2 ** 25;

const OBSTACLES: Readonly<Record<string, string>> = {
  ENOENT: 'this machine offers no hardware counters',
  ENODEV: 'this machine offers no hardware counters',
  EOPNOTSUPP: 'this machine offers no hardware counters',
  EACCES: 'hardware counters need root or kernel.perf_event_paranoid=1',
  EPERM: 'hardware counters are blocked here; in a container, add CAP_PERFMON',
};

export interface Cycles {
  readonly user: number;
  readonly kernel: number;
}

/** One event, counted apart in user and in kernel mode. */
export class CycleCounter {
  readonly #fds: number[] = [];
  readonly #words = new BigUint64Array(3);

  /** A counter, or why there can be none. */
  static open({ type, config } = CPU_CYCLES): CycleCounter | string {
    const counter = new CycleCounter();
    try {
      for (const kernelMode of [false, true])
        counter.#fds.push(addon<Counters>().openCounter(type, config, kernelMode));
      // Some hypervisors offer a counter that never moves.
      Buffer.allocUnsafeSlow(PROOF_BYTES).fill(1);
      if (counter.read().user > 0) return counter;
      counter.close();
      return 'the hardware counters here do not count';
    } catch (error) {
      counter.close();
      return OBSTACLES[codeOf(error) ?? ''] ?? messageOf(error);
    }
  }

  read(): Cycles {
    const [user, kernel] = this.#fds.map((fd) => {
      readSync(fd, this.#words, 0, this.#words.byteLength, null);
      // The kernel multiplexes counters when the hardware has too few, so the count is scaled up by the share of the
      // time in which this counter ran.
      const [count, enabledNs, runningNs] = Array.from(this.#words, Number);
      return runningNs > 0 ? (count * enabledNs) / runningNs : 0;
    });
    return { user, kernel };
  }

  close(): void {
    for (const fd of this.#fds.splice(0)) closeSync(fd);
  }
}

/** The rate at which this core really runs, boost included. Whatever disturbs a sample lowers it. */
export function measureClockHz(): number {
  return Math.max(...Array.from({ length: CLOCK_SAMPLES }, () => addon<Counters>().sampleClockHz()));
}

/** The sum of the numbered lines of /proc/interrupts, which are devices' and not timers' or other CPUs'. */
export function sumDeviceInterrupts(text: string): number {
  const [header, ...lines] = text.split('\n');
  const cpus = header.trim().split(/\s+/).length;
  return lines
    .filter((line) => /^\s*\d+:/.test(line) && !/timer|IPI/.test(line))
    .flatMap((line) =>
      line
        .trim()
        .split(/\s+/)
        .slice(1, 1 + cpus),
    )
    .reduce((sum, count) => sum + (Number(count) || 0), 0);
}

/** The whole machine's, since it started; undefined where a container hides them. */
export function deviceInterrupts(): number | undefined {
  const text = attribute('/proc/interrupts');
  return text ? sumDeviceInterrupts(text) : undefined;
}
