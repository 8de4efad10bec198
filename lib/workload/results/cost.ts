import { readdirSync, readFileSync } from 'node:fs';
import { total } from '../../base/statistics.js';
import { nowNs, system } from '../../base/system.js';
import { sideCoreThreadIds } from '../../disk/side-core/thread-ids.js';
import type { Disk } from '../../index.js';
import type { Driver } from '../run/driver.js';
import type { QueueCost } from './result.js';

/** The kernel keeps this much of a thread's name. */
const NAME_LENGTH = 15;

function readThread(thread: string, file: string): string {
  try {
    return readFileSync(`/proc/self/task/${thread}/${file}`, 'latin1').trim();
  } catch {
    return ''; // The thread has ended.
  }
}

/**
 * The CPU time of each thread that io_uring has started for this one or its side cores: SQ threads, and workers, such as
 * for buffered writes and flushes. Each is named for the thread that started it, which for a worker may be an SQ thread.
 */
function kernelWorkerTimes(): Map<string, number> {
  const threads = readdirSync('/proc/self/task').map((id) => ({ id, name: readThread(id, 'comm') }));
  const startedBy = (owners: readonly (number | string)[], prefix: string) => {
    const names = owners.map((owner) => `${prefix}${owner}`.slice(0, NAME_LENGTH));
    return threads.filter(({ name }) => names.includes(name)).map(({ id }) => id);
  };
  const owners = [system().threadId(), ...sideCoreThreadIds];
  const sqThreads = startedBy(owners, 'iou-sqp-');
  const helpers = [...sqThreads, ...startedBy([...owners, ...sqThreads], 'iou-wrk-')];
  return new Map(helpers.map((id) => [id, Number(readThread(id, 'schedstat').split(' ')[0])]));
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
