import { boolean, checkOptions, number, oneOf } from '../base/input/check.js';
import { ADAPTIVE_CHECKS, type AdaptiveSettings, adaptiveRules } from './adaptive.js';
import { MAX_DELAY_NS, moderated } from './moderation/choice.js';
import type { PolicyFactory } from './policy.js';

export interface CinterruptsSettings extends AdaptiveSettings {
  /** An urgent request is delivered alone, ahead of the unmarked ones that completed before it. The default is true. */
  outOfOrder?: boolean | undefined;
  /** A `'relaxed'` barrier (the default) is delivered as it completes, a `'strict'` one after all earlier requests. */
  barrier?: 'relaxed' | 'strict' | undefined;
  /**
   * While urgent wake-ups are on average closer than this, urgent requests and relaxed barriers count as unmarked.
   * The default is 10 µs, and 0 turns the guard off.
   */
  stormGapNs?: number | undefined;
}

/** The paper's Algorithm 2: `adaptive` for unmarked requests, and a wake-up at once for urgent ones and barriers. */
export const cinterrupts: PolicyFactory = (settings) => {
  const given = checkOptions<CinterruptsSettings>('policy cinterrupts', settings, {
    ...ADAPTIVE_CHECKS,
    outOfOrder: boolean,
    barrier: oneOf(['relaxed', 'strict']),
    stormGapNs: number(0, MAX_DELAY_NS),
  });
  const { outOfOrder = true, stormGapNs = 10_000 } = given;
  const annotations = { outOfOrder, strict: given.barrier === 'strict', stormGapNs };
  return moderated('cinterrupts', { ...adaptiveRules(given), annotations }, given.sideCore);
};
