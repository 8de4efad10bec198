// Puts a disk together from its backend, its policy and its core. It loads at the first `open()`.
import type { BackendOptions } from '../backends/backend.js';
import { openBackend } from '../backends/index.js';
import { onDemand } from '../base/on-demand.js';
import { MAX_DEPTH } from '../base/request.js';
import { median } from '../base/statistics.js';
import { nowNs, system } from '../base/system.js';
import type { SideCoreChoice } from '../policies/moderation/choice.js';
import type { PolicyChoice } from '../policies/policy.js';
import { DiskCore } from './core.js';
import { Disk } from './disk.js';
import { Lease } from './lease.js';
import { MAX_SPARE_SLOTS } from './pieces/split.js';

/** The options of `open()`, checked and with their defaults. `depth` does not yet count the spare slots. */
export interface DiskSettings extends Omit<BackendOptions, 'polling'> {
  readonly maxWaiting: number;
}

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

function needsSideCore(policy: PolicyChoice): policy is SideCoreChoice {
  return 'rules' in policy;
}

export async function assembleDisk(target: string, policy: PolicyChoice, settings: DiskSettings): Promise<Disk> {
  const { write, create, direct, depth, engine, engineWish, rwFlags, maxWaiting } = settings;
  const slots = Math.min(depth + MAX_SPARE_SLOTS, MAX_DEPTH);
  const { polling, name: policyName } = policy;
  const backendOptions: BackendOptions = { write, create, direct, depth: slots, engine, engineWish, rwFlags, polling };
  const { activePolicy, backend } = needsSideCore(policy)
    ? await (await loadSideCore()).openOnSideCore(target, backendOptions, policy)
    : { activePolicy: policy.create({ depth, wakeCostNs }), backend: await openBackend(target, backendOptions) };
  return new Disk(new Lease(new DiskCore(backend, activePolicy, { target, policyName, depth, write, maxWaiting })));
}
