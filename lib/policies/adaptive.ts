import { checkOptions } from '../base/input/check.js';
import {
  DEFAULT_THRESHOLD,
  delay,
  MODERATION_CHECKS,
  type ModerationSettings,
  moderated,
} from './moderation/choice.js';
import type { Rules } from './moderation/rules.js';
import type { PolicyFactory } from './policy.js';

export interface AdaptiveSettings extends ModerationSettings {
  /** Δ: a gap this long between completions ends a burst. The default, 15 µs, suits NAND flash. */
  deltaNs?: number | undefined;
  /**
   * Without a side core, the longest that a completion may go undelivered. The default is 1 ms, or half of the latency of
   * a deep queue on a slow drive whose interrupts can be saved.
   */
  maxDelayNs?: number | undefined;
}

export const ADAPTIVE_CHECKS = { ...MODERATION_CHECKS, deltaNs: delay, maxDelayNs: delay };

export function adaptiveRules(settings: AdaptiveSettings): Rules {
  const { threshold = DEFAULT_THRESHOLD, deltaNs = 15_000, maxDelayNs = 1_000_000 } = settings;
  const stretches = settings.maxDelayNs === undefined;
  return { threshold, timeoutNs: deltaNs, adaptive: true, maxDelayNs, stretches, annotations: undefined };
}

/** The paper's Algorithm 1: one wake-up for each burst of completions, or for each `threshold` of a long one. */
export const adaptive: PolicyFactory = (settings) => {
  const given = checkOptions<AdaptiveSettings>('policy adaptive', settings, ADAPTIVE_CHECKS);
  return moderated('adaptive', adaptiveRules(given), given.sideCore);
};
