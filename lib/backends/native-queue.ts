import { RequestTable, type Wait } from '../base/request.js';
import type { BackendStats } from './backend.js';

/** The add-on's wrapper of any `qpair::Queue`. Arguments and results cross in the table's header, unboxed. */
export interface QueueHandle {
  readonly table: ArrayBuffer;
  enter(): void;
  arm(): number;
  counters(): Record<string, number>;
  /** Waits for what is in flight, then frees the queue. */
  close(): void;
}

// Mirrors `Header` in native/queue/table.h.
const SUBMIT_COUNT = 0;
const MODE = 1;
const LOUD = 2;
const COUNT = 3;
const UNTIL_NS = 4;
const NOW_NS = 5;
const COMPLETED_COUNT = 6;
export const FALLBACKS = 7;
export const FILE = 8;

/** The part of a backend that is the same for every queue written in C++. */
export class NativeQueue {
  readonly table: RequestTable;
  readonly handle: QueueHandle;

  constructor(handle: QueueHandle, depth: number) {
    this.handle = handle;
    this.table = new RequestTable(depth, handle.table);
  }

  enter(submitCount: number, wait: Wait): number {
    const header = this.#pass(wait);
    header[SUBMIT_COUNT] = submitCount;
    this.handle.enter();
    wait.nowNs = header[NOW_NS];
    return header[COMPLETED_COUNT] | 0;
  }

  arm(wait: Wait): number {
    this.#pass(wait);
    return this.handle.arm();
  }

  stats(): BackendStats {
    const { wakeups, systemCalls, helperCpuNs = 0, ...details } = this.handle.counters();
    return { wakeups, systemCalls, helperCpuNs, details };
  }

  async close(): Promise<void> {
    this.handle.close();
  }

  #pass(wait: Wait): Float64Array {
    const header = this.table.header;
    header[MODE] = wait.mode;
    header[LOUD] = wait.loud;
    header[COUNT] = wait.count;
    header[UNTIL_NS] = wait.untilNs;
    return header;
  }
}
