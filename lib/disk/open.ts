import { type BackendOptions, ENGINE_NAMES, type EngineWish } from '../backends/backend.js';
import { type RwFlagBits, rwFlagBits } from '../backends/file/rw-flags.js';
import { openBackend } from '../backends/index.js';
import { invalid } from '../base/errors.js';
import { boolean, checkOptions, integer, oneOf, string } from '../base/input/check.js';
import { onDemand } from '../base/on-demand.js';
import { MAX_DEPTH } from '../base/request.js';
import { median } from '../base/statistics.js';
import { nowNs, system } from '../base/system.js';
import { choosePolicy, type PolicyOption } from '../policies/index.js';
import { SideCoreChoice } from '../policies/moderation/choice.js';
import { DiskCore } from './core.js';
import { Disk } from './disk.js';
import { Lease } from './lease.js';
import { MAX_SPARE_SLOTS } from './pieces/split.js';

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

const CHECKS = {
  write: boolean,
  create: boolean,
  direct: boolean,
  depth: integer(1, MAX_DEPTH),
  engine: oneOf(ENGINE_NAMES),
  policy: choosePolicy,
  maxWaiting: (value: unknown, what: string) => (value === Infinity ? value : integer(0, 2 ** 30)(value, what)),
  rwFlags: rwFlagBits,
};

const DEFAULT_POLICY = choosePolicy('interrupt');
const TRIAL_SLEEPS = 15;
const TRIAL_SLEEP_NS = 20_000;
let measuredWakeCostNs: number | undefined;

/** The median lateness of a short sleep on this thread. */
function wakeCostNs(): number {
  measuredWakeCostNs ??= median(
    Array.from({ length: TRIAL_SLEEPS }, () => {
      const dueNs = nowNs() + TRIAL_SLEEP_NS;
      system().sleepUntil(dueNs);
      return Math.max(0, nowNs() - dueNs);
    }),
  );
  return measuredWakeCostNs;
}

const loadSideCore = onDemand(() => import('./side-core/index.js'));

/**
 * Opens a target: the path of a file, a block device or `/dev/ngXnY`, or `vfio://…`, `nvme+tcp://…`, `sim:…` or
 * `null:`. What is asked for by name and cannot be had is an error. Each automatic fallback shows in `info.warnings`.
 */
export function open(target: string, options?: OpenOptions): Promise<Disk> {
  return openWishing(target, options, undefined);
}

/** @internal As `open`, for a benchmark that names one of fio's engines. */
export async function openWishing(target: string, options?: OpenOptions, engineWish?: EngineWish): Promise<Disk> {
  string(target, 'the target');
  const given = checkOptions('open()', options, CHECKS);
  const { write = false, create = false, direct = true, depth = 128, engine = 'auto', rwFlags } = given;
  const { policy = DEFAULT_POLICY, maxWaiting = Infinity } = given;
  if (create && !write) throw invalid('option create of open() is true and write is not', 'add write: true');

  const slots = Math.min(depth + MAX_SPARE_SLOTS, MAX_DEPTH);
  const { polling, name: policyName } = policy;
  const backendOptions: BackendOptions = { write, create, direct, depth: slots, engine, engineWish, rwFlags, polling };
  const { activePolicy, backend } =
    policy instanceof SideCoreChoice
      ? await (await loadSideCore()).openOnSideCore(target, backendOptions, policy)
      : { activePolicy: policy.create({ depth, wakeCostNs }), backend: await openBackend(target, backendOptions) };
  return new Disk(new Lease(new DiskCore(backend, activePolicy, { target, policyName, depth, write, maxWaiting })));
}
