import { readdirSync, readFileSync } from 'node:fs';
import { total } from '../../base/statistics.js';
import { nowNs, system } from '../../base/system.js';
import type { Disk } from '../../index.js';
import type { Driver } from '../run/driver.js';
import type { QueueCost } from './result.js';

/** The CPU time of each thread that io_uring has started for this one, such as for buffered writes and flushes. */
function kernelWorkerTimes(): Map<string, number> {
  const name = `iou-wrk-${system().threadId()}`.slice(0, 15);
  const times = new Map<string, number>();
  const read = (path: string) => {
    try {
      return readFileSync(path, 'latin1').trim();
    } catch {
      return ''; // The thread has ended.
    }
  };
  for (const thread of readdirSync('/proc/self/task')) {
    if (read(`/proc/self/task/${thread}/comm`) !== name) continue;
    times.set(thread, Number(read(`/proc/self/task/${thread}/schedstat`).split(' ')[0]));
  }
  return times;
}

/** Measures what the calling thread and its helpers use. */
export class CostMeter {
  readonly #disks: readonly Disk[];
  readonly #driver: Driver;
  #workersAtStart = new Map<string, number>();
  #atStart: QueueCost | undefined;

  constructor(disks: readonly Disk[], driver: Driver) {
    this.#disks = disks;
    this.#driver = driver;
  }

  /** Only the first call counts. */
  start(): void {
    if (this.#atStart !== undefined) return;
    this.#workersAtStart = kernelWorkerTimes();
    this.#atStart = this.#read();
  }

  stop(): QueueCost {
    const now = this.#read();
    const before = this.#atStart ?? now;
    const cost: Record<keyof QueueCost, number> = { ...now };
    for (const key of Object.keys(cost) as (keyof QueueCost)[]) cost[key] -= before[key];
    for (const [thread, ns] of this.#atStart === undefined ? [] : kernelWorkerTimes()) {
      cost.helperCpuNs += Math.max(0, ns - (this.#workersAtStart.get(thread) ?? 0));
    }
    cost.cpuNs += cost.helperCpuNs;
    return cost;
  }

  #read(): QueueCost {
    const stats = this.#disks.map((disk) => disk.stats());
    const sum = (key: 'reads' | 'writes' | 'trims' | 'helperCpuNs' | 'wakeups' | 'systemCalls' | 'batches') =>
      total(stats.map((each) => each[key]));
    return {
      ...system().threadUsage(),
      elapsedNs: nowNs(),
      ios: sum('reads') + sum('writes') + sum('trims'),
      helperCpuNs: sum('helperCpuNs'),
      wakeups: sum('wakeups') + this.#driver.idleWakeups,
      systemCalls: sum('systemCalls') + this.#driver.idleWakeups,
      batches: sum('batches'),
    };
  }
}
