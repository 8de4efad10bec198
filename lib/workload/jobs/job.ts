import type { EngineName, EngineWish } from '../../backends/backend.js';
import type { Annotation } from '../../disk/types.js';

export const DIRECTIONS = ['read', 'write', 'trim'] as const;
export type Direction = (typeof DIRECTIONS)[number];
export type ByDirection<T> = Readonly<Record<Direction, T>>;

export function byDirection<T>(make: (direction: Direction, index: number) => T): ByDirection<T> {
  return { read: make('read', 0), write: make('write', 1), trim: make('trim', 2) };
}

/** A number of bytes, or a share of a size that is known only once the target has been looked at. */
export type Amount = { readonly bytes: number } | { readonly share: number };

/** The sizes of a direction's requests: a weighted list, or every multiple of `minBytes` up to `maxBytes`. */
export type BlockSizes =
  | { readonly split: readonly { readonly bytes: number; readonly share: number }[] }
  | { readonly minBytes: number; readonly maxBytes: number };

/** Where random requests fall. `once` visits every block once in a pass. */
export type Distribution =
  { readonly kind: 'once' | 'uniform' } | { readonly kind: 'zipf' | 'pareto'; readonly parameter: number };

/** What a job does, as plain data that has been checked. `defineJobs` makes it from fio's options. */
export interface Job {
  readonly name: string;
  /** The options as they were given, under their main names: the global ones, then the job's own. */
  readonly options: Readonly<Record<string, string>>;

  /** Paths or other targets of `open()`. If there are none, each clone has `fileCount` files named after the job. */
  readonly targets: readonly string[];
  readonly directories: readonly string[];
  readonly fileCount: number;
  readonly size: Amount | undefined;
  readonly fileSizeBytes: number | undefined;
  readonly offset: Amount;
  readonly offsetIncrement: Amount;
  readonly mayCreate: boolean;
  /** Set by `--readonly`: the job's files are neither made nor filled. */
  readonly isReadOnly?: boolean;
  readonly unlink: boolean;
  readonly invalidate: boolean;

  /** `mix` reads with the chance `readShare`, and else writes. `trimwrite` trims each block and then writes it. */
  readonly action: Direction | 'mix' | 'trimwrite';
  readonly readShare: number;
  /** Undefined for sequential I/O. */
  readonly distribution: Distribution | undefined;
  readonly blockSizes: ByDirection<BlockSizes>;
  /** What random positions are multiples of; 0 for the smallest block size. */
  readonly alignBytes: ByDirection<number>;
  readonly seed: number;
  /** What is written: random bytes that differ in each 4 KiB, all-new random bytes, or zeros. */
  readonly data: 'scrambled' | 'refilled' | 'zeros';
  /** `only` reads back what an earlier run of the job wrote, and `write` writes blocks for a later check. */
  readonly verify: 'off' | 'on' | 'only' | 'write';
  readonly verifyFatal: boolean;

  readonly ioSize: Amount | undefined;
  /** `maxIos` and `runtimeNs` are Infinity where there is no limit. */
  readonly maxIos: number;
  readonly runtimeNs: number;
  readonly loops: number;
  readonly timeBased: boolean;
  readonly rampNs: number;
  readonly startDelayNs: number;

  /** Limits per second; 0 for none. */
  readonly rateBytes: ByDirection<number>;
  readonly rateIops: ByDirection<number>;
  readonly poisson: boolean;
  readonly thinkNs: number;
  readonly thinkBlocks: number;
  /** Flush after this many writes; 0 for never. */
  readonly flushEvery: number;
  readonly endFlush: boolean;
  readonly durable: boolean;

  readonly depth: number;
  /** The most requests to send in one call; 0 for all that are ready. */
  readonly submitBatch: number;
  /** How many requests must complete before a full queue is filled again. */
  readonly completeBatch: number;
  readonly annotation: Annotation | undefined;
  readonly queue: QueueSettings;
  readonly sharedQueue: boolean;

  readonly clones: number;
  /** The CPUs of its threads, or none for any. With `splitCpus`, each clone takes one of them. */
  readonly cpus: readonly number[];
  readonly splitCpus: boolean;
  /** Waits for all the jobs before it. */
  readonly stonewall: boolean;
  readonly newGroup: boolean;
  readonly groupReporting: boolean;
  /** When its end also ends the other jobs of its group. */
  readonly exitAll: 'never' | 'error' | 'always';

  readonly percentiles: readonly number[];
  readonly logs: LogSettings;
  /** Messages for the user about options that the job will ignore, or will not follow as fio does. */
  readonly warnings: readonly string[];
}

/** What the jobs of one queue must agree on. */
export interface QueueSettings {
  readonly api: 'loop' | 'promise';
  readonly engine: EngineName;
  /** For one of fio's engines, which runs as fio's does where the target and the policy allow it. */
  readonly engineWish: EngineWish | undefined;
  readonly direct: boolean;
  /** As `--policy` takes it. */
  readonly policy: string;
}

export interface LogSettings {
  /** The start of each log's file name; undefined for no such log. */
  readonly latency: string | undefined;
  readonly bandwidth: string | undefined;
  readonly iops: string | undefined;
  /** One line for each such interval; 0 for one line an I/O. */
  readonly averageNs: number;
  readonly perJob: boolean;
  readonly offsets: boolean;
  readonly unixEpoch: boolean;
}

/** The directions of the requests that a job's options ask for. */
export function directionsOf({ action, readShare }: Pick<Job, 'action' | 'readShare'>): Direction[] {
  if (action === 'trimwrite') return ['trim', 'write'];
  if (action !== 'mix') return [action];
  if (readShare === 0) return ['write'];
  return readShare === 1 ? ['read'] : ['read', 'write'];
}

/** Whether a job changes its targets. */
export function modifies(job: Job): boolean {
  return job.verify !== 'only' && directionsOf(job).some((direction) => direction !== 'read');
}
