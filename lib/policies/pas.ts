import { invalid } from '../base/errors.js';
import { checkOptions, number } from '../base/input/check.js';
import { movesData, type Op } from '../base/operations.js';
import type { Clock, Mark, Wait } from '../base/request.js';
import { Bucket, type Sleeper } from './bucket.js';
import type { Policy, PolicyContext, PolicyFactory, PolicyStats } from './policy.js';
import { CEILING_NS, type Learner, SLEEP_CHECKS, Sleepers, type SleepSettings } from './sleepers.js';

export interface PasSettings extends SleepSettings {
  /** The first sleep, and the shortest. 100 ns. */
  floorNs?: number | undefined;
  /** The range of `up`, the step by which a sleep grows. It starts at `maxUp`. 0.001 and 0.01. */
  minUp?: number | undefined;
  maxUp?: number | undefined;
  /** The step by which a sleep shrinks, as a multiple of `up`. 10. */
  downRatio?: number | undefined;
  /** What `up` is multiplied by after two equal results, and after two different ones. 1.05 and 0.9. */
  heatUp?: number | undefined;
  coolDown?: number | undefined;
}

const DEFAULTS = { floorNs: 100, minUp: 0.001, maxUp: 0.01, downRatio: 10, heatUp: 1.05, coolDown: 0.9 };

export const PAS_CHECKS = {
  ...SLEEP_CHECKS,
  floorNs: number(1, 1e9),
  minUp: number(1e-6, 1),
  maxUp: number(1e-6, 1),
  downRatio: number(0.01, 1000),
  heatUp: number(1, 10),
  coolDown: number(0.01, 1),
};

/** Refuses settings that contradict each other. */
export function checkPas(owner: string, settings: PasSettings): void {
  const { floorNs, ceilingNs = CEILING_NS, minUp, maxUp, downRatio } = { ...DEFAULTS, ...settings };
  if (floorNs > ceilingNs) throw invalid(`floorNs of ${owner} is ${floorNs}`, `keep it within ceilingNs, ${ceilingNs}`);
  if (minUp > maxUp) throw invalid(`minUp of ${owner} is ${minUp}`, `keep it within maxUp, ${maxUp}`);
  if (maxUp * downRatio >= 1) {
    throw invalid(
      `maxUp times downRatio of ${owner} is ${maxUp * downRatio}`,
      'keep it under 1, or no sleep could shrink',
    );
  }
}

const UNDER = 0;
const OVER = 1;

class PasBucket extends Bucket {
  adjust = 1;
  up = 0;
  previous = UNDER;
}

/**
 * PAS, the per-I/O adaptive sleep. A request sleeps and is then polled for. Its result is OVER if it had already
 * completed when the sleep ended, and UNDER if it had not. OVER shortens the next sleep of its bucket and UNDER
 * lengthens it, by a step that grows while the same result repeats.
 */
export class Pas implements Policy, Learner<PasBucket> {
  readonly sleepers: Sleepers<PasBucket>;
  timerFailures = 0;
  readonly #rules: typeof DEFAULTS;

  constructor(settings: PasSettings, context: PolicyContext) {
    this.#rules = { ...DEFAULTS, ...settings };
    const start = { sleepNs: this.#rules.floorNs, up: this.#rules.maxUp };
    this.sleepers = new Sleepers(settings, context, () => Object.assign(new PasBucket(), start));
  }

  submitted(slot: number, op: Op, lengthBytes: number, _mark: Mark, clock: Clock): boolean {
    if (!movesData(op)) return false;
    this.sleepers.sleep(slot, op, lengthBytes, clock);
    return true;
  }

  plan(wait: Wait): void {
    this.sleepers.plan(wait);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    this.sleepers.looked(slots, count, clock, this);
    return count;
  }

  learn({ bucket, version }: Sleeper<PasBucket>, over: boolean, clock: Clock): void {
    // Of the requests that slept on one duration only the first reports: the others' results are stale.
    if (version !== bucket.version) return;
    const rules = this.#rules;
    const { floorNs, minUp, maxUp } = rules;
    const { sleepers } = this;
    const { ceilingNs } = sleepers;
    const { sleepNs, up } = bucket;
    const result = over ? OVER : UNDER;
    const repeated = result === bucket.previous;

    let adjust = (repeated ? bucket.adjust : 1) + (result === OVER ? -rules.downRatio * up : up);
    if (adjust <= 0) adjust = 1;
    let nextNs = sleepNs * adjust;
    // The timer has failed when even the shortest sleep is too long. A duration that was spent polling used no timer,
    // and one that sinks below `pollBelowNs` after a punctual wake-up only shows a fast drive.
    if (nextNs < floorNs || (nextNs < sleepers.pollBelowNs && sleepers.isLate(clock))) {
      if (sleepNs >= sleepers.pollBelowNs) this.timerFailures++;
    }
    let nextUp = up * (repeated ? rules.heatUp : rules.coolDown);
    // The clamping is written out for speed. A helper that V8 does not inline would box its doubles, and `Math.min` has
    // extra work to do for NaN and -0.
    if (nextNs < floorNs) nextNs = floorNs;
    if (nextNs > ceilingNs) nextNs = ceilingNs;
    if (nextUp < minUp) nextUp = minUp;
    if (nextUp > maxUp) nextUp = maxUp;
    bucket.sleepNs = nextNs;
    bucket.up = nextUp;
    bucket.adjust = adjust;
    bucket.previous = result;
    bucket.version++;
  }

  stats(): PolicyStats {
    return { ...this.sleepers.stats(), timerFailures: this.timerFailures };
  }
}

export const pas: PolicyFactory = (given) => {
  const settings = checkOptions<PasSettings>('policy pas', given, PAS_CHECKS);
  checkPas('policy pas', settings);
  return { name: 'pas', polling: 'auto', create: (context) => new Pas(settings, context) };
};
