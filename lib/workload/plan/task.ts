import type { Job } from '../jobs/job.js';

/** The part of one target that a task uses. Its length is a multiple of the task's block sizes' common unit. */
export interface TargetRegion {
  readonly target: string;
  readonly start: number;
  readonly length: number;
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
  /**
   * Whether this task verifies data in a region that another task of its stage writes to. It is always false for a job
   * without `verify`.
   */
  readonly contended: boolean;
}
