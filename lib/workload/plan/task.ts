import type { Job } from '../jobs/job.js';
import type { VerifyState } from '../verify/state.js';

/** The part of one target that a task uses. Its length is a multiple of the task's block sizes' common unit. */
export interface TargetRegion {
  readonly target: string;
  readonly start: number;
  readonly length: number;
  /** The size of the whole target, once it has been laid out for this task. */
  readonly targetBytes: number;
  /** True if the job asked for more than the device has. */
  readonly isCutShort: boolean;
  /** True for `null:`. */
  readonly keepsNoData: boolean;
}

/** One clone of a job, with all that depends on its targets worked out. It is plain data, which a worker is sent. */
export interface Task {
  readonly job: Job;
  /** Its place in the run, from 0. */
  readonly index: number;
  readonly clone: number;
  /** The tasks of a stage run together, and a stage has one or more reporting groups. */
  readonly stage: number;
  readonly group: number;
  readonly seed: number;
  readonly regions: readonly TargetRegion[];
  /** How much one loop moves. */
  readonly loopBytes: number;
  /** How much all its loops move. */
  readonly totalBytes: number;
  /** How much the task moves before it starts again from the beginning of its regions. */
  readonly passBytes: number;
  /**
   * Whether this task verifies data in a region that another task of its stage writes to. It is always false for a job
   * without `verify`.
   */
  readonly contended: boolean;
  /** With `verify_state_load`: how far an earlier run of the task wrote. */
  readonly savedProgress: VerifyState | undefined;

  /** The indexes of the tasks of its stage that must finish before it starts. */
  readonly waitsFor: readonly number[];
  /** The indexes of the other tasks of its flow. */
  readonly flowPeers: readonly number[];
  /** The range of indexes that `exitall` stops when this task ends. */
  readonly endsWith: readonly [first: number, end: number];
}
