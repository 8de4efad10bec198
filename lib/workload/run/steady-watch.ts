import type { Task } from '../plan/task.js';
import type { SteadyStateResult } from '../results/steady-state.js';
import type { RunStatus } from './status.js';

export interface SteadyStateWatch {
  /** What is known so far of each task that has `steadystate`, by the task's index. */
  results(): ReadonlyMap<number, SteadyStateResult>;
  stop(): void;
}

/** Watches the tasks of one stage from their start, on the main thread. */
export function watchSteadyState(_tasks: readonly Task[], _status: RunStatus): SteadyStateWatch {
  return { results: () => new Map(), stop() {} };
}
