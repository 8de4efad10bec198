// When a job has reached a steady state, and so may end.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import type { JobSettings } from '../settings.js';

export const STEADY_STATE_OPTIONS = {} as const satisfies OptionSpecs;

export type SteadyStateSettings = Record<string, never>;

export function readSteadyState(_given: JobSettings, _warnings: string[]): SteadyStateSettings | undefined {
  return undefined;
}
