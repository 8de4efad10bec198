import type { Conventions } from './conventions.js';
import type { DataSettings } from './fields/data.js';
import type { FileSettings } from './fields/files.js';
import type { GroupSettings } from './fields/grouping.js';
import type { LimitSettings } from './fields/limits.js';
import type { LogSettings } from './fields/logs.js';
import type { PatternSettings } from './fields/pattern.js';
import type { SubmissionSettings } from './fields/queue.js';
import type { ReportSettings } from './fields/reporting.js';
import type { SteadyStateSettings } from './fields/steady-state.js';
import type { TimingSettings } from './fields/timing.js';
import type { VerifySettings } from './fields/verify.js';

export const DIRECTIONS = ['read', 'write', 'trim'] as const;
export type Direction = (typeof DIRECTIONS)[number];
export type ByDirection<T> = Readonly<Record<Direction, T>>;

export function byDirection<T>(make: (direction: Direction, index: number) => T): ByDirection<T> {
  return { read: make('read', 0), write: make('write', 1), trim: make('trim', 2) };
}

/** A number of bytes, or a share of a size that is known only once the target has been looked at. */
export type Amount = { readonly bytes: number } | { readonly share: number };

/** The multiples of `stepBytes` from `minBytes` up to `maxBytes`. */
export interface SizeRange {
  readonly minBytes: number;
  readonly maxBytes: number;
  readonly stepBytes: number;
}

/** The sizes of a direction's requests: a weighted list, or a range. */
export type BlockSizes = { readonly split: readonly { readonly bytes: number; readonly share: number }[] } | SizeRange;

/** What a job does, as plain data that has been checked. `defineJobs` makes it from fio's options. */
export interface Job
  extends FileSettings,
    PatternSettings,
    TimingSettings,
    SubmissionSettings,
    VerifySettings,
    LimitSettings,
    GroupSettings,
    ReportSettings {
  readonly name: string;
  /** The options as they were given, under their main names: the global ones, then the job's own. */
  readonly options: Readonly<Record<string, string>>;
  readonly conventions: Conventions;
  /** Set by `--readonly`: the job's files are neither made nor filled. */
  readonly isReadOnly?: boolean;
  readonly data: DataSettings;
  readonly steadyState: SteadyStateSettings | undefined;
  readonly logs: LogSettings;
  /** Messages for the user about options that the job will ignore, or will not follow as fio does. */
  readonly warnings: readonly string[];
}

/** The directions of the requests that a job's options ask for. */
export function directionsOf({ action, readShare }: Pick<Job, 'action' | 'readShare'>): Direction[] {
  if (action === 'trimwrite') return ['trim', 'write'];
  if (action !== 'mix') return [action];
  if (readShare === 0) return ['write'];
  return readShare === 1 ? ['read'] : ['read', 'write'];
}

/** Each job once for each of its clones, so that a clone's place is the index of its task. */
export function clonesOf(jobs: readonly Job[]): Job[] {
  return jobs.flatMap((job) => Array.from({ length: job.clones }, () => job));
}

/** Whether a job changes its targets. */
export function modifies(job: Job): boolean {
  return job.verify !== 'only' && directionsOf(job).some((direction) => direction !== 'read');
}
