import { checkOptions } from '../base/input/check.js';
import {
  DEFAULT_THRESHOLD,
  delay,
  MODERATION_CHECKS,
  type ModerationSettings,
  moderated,
} from './moderation/choice.js';
import type { PolicyFactory } from './policy.js';

export interface CoalesceSettings extends ModerationSettings {
  /**
   * The longest that a completion waits for the threshold. The default, 100 µs, is the least that NVMe allows. It grows
   * as that of `maxDelayNs` does.
   */
  timeoutNs?: number | undefined;
}

/** NVMe's interrupt coalescing: a wake-up at a fixed threshold, or after a fixed timeout. */
export const coalesce: PolicyFactory = (settings) => {
  const given = checkOptions<CoalesceSettings>('policy coalesce', settings, { ...MODERATION_CHECKS, timeoutNs: delay });
  const { threshold = DEFAULT_THRESHOLD, timeoutNs = 100_000 } = given;
  const stretches = given.timeoutNs === undefined;
  const rules = { threshold, timeoutNs, adaptive: false, maxDelayNs: timeoutNs, stretches, annotations: undefined };
  return moderated('coalesce', rules, given.sideCore);
};
