import { checkOptions, number } from '../base/input/check.js';
import { movesData, type Op } from '../base/operations.js';
import type { Clock, Mark, Wait } from '../base/request.js';
import { BUCKETS, Bucket, type Sleeper } from './bucket.js';
import type { Policy, PolicyContext, PolicyFactory, PolicyStats } from './policy.js';
import { type Learner, SLEEP_CHECKS, Sleepers, type SleepSettings } from './sleepers.js';

export interface LhpSettings extends SleepSettings {
  /** How often the sleep is worked out again. 100 ms. */
  epochNs?: number | undefined;
  /** The share of the mean latency to sleep for. 0.5. */
  attenuation?: number | undefined;
}

class LhpBucket extends Bucket {
  /** The latencies of this epoch. */
  sumNs = 0;
  count = 0;
}

/**
 * Linux's hybrid polling: sleep for half of the mean latency of the last epoch, then poll. The latency that it sees
 * includes its own oversleep, so after a drive gets faster it stays slow for some epochs.
 */
class Lhp implements Policy, Learner<LhpBucket> {
  readonly #sleepers: Sleepers<LhpBucket>;
  readonly #epochNs: number;
  readonly #attenuation: number;
  #epochEndNs = -Infinity;

  constructor(settings: LhpSettings, context: PolicyContext) {
    this.#sleepers = new Sleepers(settings, context, () => new LhpBucket());
    this.#epochNs = settings.epochNs ?? 100e6;
    this.#attenuation = settings.attenuation ?? 0.5;
  }

  submitted(slot: number, op: Op, lengthBytes: number, _mark: Mark, clock: Clock): boolean {
    if (!movesData(op)) return false;
    if (clock.nowNs >= this.#epochEndNs) this.#startEpoch(clock);
    this.#sleepers.sleep(slot, op, lengthBytes, clock);
    return true;
  }

  plan(wait: Wait): void {
    this.#sleepers.plan(wait);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    this.#sleepers.looked(slots, count, clock, this);
    return count;
  }

  learn(sleeper: Sleeper<LhpBucket>, _over: boolean, clock: Clock): void {
    sleeper.bucket.sumNs += clock.nowNs - sleeper.submittedNs;
    sleeper.bucket.count++;
  }

  stats(): PolicyStats {
    return this.#sleepers.stats();
  }

  /** A bucket that saw no request keeps its sleep. */
  #startEpoch(clock: Clock): void {
    for (let index = 0; index < BUCKETS; index++) {
      const bucket = this.#sleepers.buckets[index];
      if (bucket.count === 0) continue;
      bucket.sleepNs = Math.min(this.#sleepers.ceilingNs, (this.#attenuation * bucket.sumNs) / bucket.count);
      bucket.sumNs = 0;
      bucket.count = 0;
    }
    this.#epochEndNs = clock.nowNs + this.#epochNs;
  }
}

export const lhp: PolicyFactory = (given) => {
  const settings = checkOptions<LhpSettings>('policy lhp', given, {
    ...SLEEP_CHECKS,
    epochNs: number(1000, 3600e9),
    attenuation: number(0, 1),
  });
  return { name: 'lhp', polling: 'auto', create: (context) => new Lhp(settings, context) };
};
