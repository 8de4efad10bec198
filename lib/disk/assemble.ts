// Puts a disk together from its backend, its policy and its core. It loads at the first `open()`.
import type { Backend, BackendOptions } from '../backends/backend.js';
import { openBackend } from '../backends/index.js';
import { onDemand } from '../base/on-demand.js';
import { MAX_DEPTH } from '../base/request.js';
import { median } from '../base/statistics.js';
import { nowNs, system } from '../base/system.js';
import type { SideCoreChoice } from '../policies/moderation/choice.js';
import type { Policy, PolicyChoice } from '../policies/policy.js';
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

function inline(backend: Backend, choice: PolicyChoice, depth: number): { backend: Backend; activePolicy: Policy } {
  const savesInterrupts = backend.device.polling === 'device';
  return { backend, activePolicy: choice.create({ depth, savesInterrupts, wakeCostNs }) };
}

export async function assembleDisk(target: string, policy: PolicyChoice, settings: DiskSettings): Promise<Disk> {
  const { maxWaiting, ...forBackend } = settings;
  const { write, depth } = settings;
  const slots = Math.min(depth + MAX_SPARE_SLOTS, MAX_DEPTH);
  const { polling, isAlwaysQuiet, annotating, name: policyName } = policy;
  const backendOptions: BackendOptions = { ...forBackend, depth: slots, polling, isAlwaysQuiet };
  const { activePolicy, backend } = needsSideCore(policy)
    ? await (await loadSideCore()).openOnSideCore(target, backendOptions, policy)
    : inline(await openBackend(target, backendOptions), policy, depth);
  const options = { target, policyName, annotating, depth, write, maxWaiting };
  return new Disk(new Lease(new DiskCore(backend, activePolicy, options)));
}
