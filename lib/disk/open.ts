import { ENGINE_NAMES, type EngineWish } from '../backends/backend.js';
import { type RwFlagBits, rwFlagBits } from '../backends/file/rw-flags.js';
import type { KernelTuning } from '../backends/tuning.js';
import { invalid } from '../base/errors.js';
import { boolean, checkOptions, integer, oneOf, string } from '../base/input/check.js';
import { onDemand } from '../base/on-demand.js';
import { checkRuntime } from '../base/os/runtime.js';
import { MAX_DEPTH } from '../base/request.js';
import type { PolicyOption } from '../policies/index.js';
import { interrupt } from '../policies/interrupt.js';
import type { Disk } from './disk.js';

export interface OpenOptions {
  /** Allows writes and trims. The default is false. A block device that is in use is refused. */
  write?: boolean | undefined;
  /** Makes the file if it is missing, and never empties one that exists. It needs `write`. */
  create?: boolean | undefined;
  /** Bypasses the page cache. The default is true. */
  direct?: boolean | undefined;
  /** The most requests that the device has at once, up to 4096. The default is 128. More wait their turn. */
  depth?: number | undefined;
  /** For files and block devices. `'auto'`, the default, is io_uring, else Linux AIO or a thread pool. */
  engine?: 'auto' | 'io_uring' | 'aio' | 'threads' | undefined;
  /** The default is `'interrupt'`. */
  policy?: PolicyOption | undefined;
  /** How many requests may wait for a slot. Past it they reject with `ERR_QPAIR_BUSY`. By default there is no bound. */
  maxWaiting?: number | undefined;
  /** Only for a kernel patched with calibrated interrupts: its flags, which the thread pool then sends. */
  rwFlags?: RwFlagBits | undefined;
}

/** The policies load only when one is asked for, so this takes a copy that `choosePolicy` then checks. */
function notePolicy(option: unknown): unknown {
  if (typeof option !== 'object' || option === null) return option;
  return { ...option, name: 'name' in option ? option.name : undefined };
}

const CHECKS = {
  write: boolean,
  create: boolean,
  direct: boolean,
  depth: integer(1, MAX_DEPTH),
  engine: oneOf(ENGINE_NAMES),
  policy: notePolicy,
  maxWaiting: (value: unknown, what: string) => (value === Infinity ? value : integer(0, 2 ** 30)(value, what)),
  rwFlags: rwFlagBits,
};

const DEFAULT_POLICY = interrupt({});

const loadPolicies = onDemand(() => import('../policies/index.js'));
const loadAssembly = onDemand(() => import('./assemble.js'));

/**
 * Opens a target: the path of a file, a block device or `/dev/ngXnY`, or `vfio://…`, `nvme+tcp://…`, `sim:…` or
 * `null:`. What is asked for by name and cannot be had is an error. Each automatic fallback shows in `info.warnings`.
 */
export function open(target: string, options?: OpenOptions): Promise<Disk> {
  return openWishing(target, options, undefined);
}

/** @internal As `open`, for a benchmark that names one of fio's engines or tunes the kernel's path. */
export async function openWishing(
  target: string,
  options?: OpenOptions,
  engineWish?: EngineWish,
  tuning?: KernelTuning,
): Promise<Disk> {
  checkRuntime();
  string(target, 'the target');
  const given = checkOptions('open()', options, CHECKS);
  const { write = false, create = false, direct = true, depth = 128, engine = 'auto', rwFlags } = given;
  const { policy: option = DEFAULT_POLICY.name, maxWaiting = Infinity } = given;
  const policy = option === DEFAULT_POLICY.name ? DEFAULT_POLICY : (await loadPolicies()).choosePolicy(option);
  if (create && !write) throw invalid('option create of open() is true and write is not', 'add write: true');

  const settings = { write, create, direct, depth, engine, engineWish, tuning, rwFlags, maxWaiting };
  return (await loadAssembly()).assembleDisk(target, policy, settings);
}
