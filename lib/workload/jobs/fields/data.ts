// What a job writes, unless it verifies.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import type { JobSettings } from '../settings.js';

export const DATA_OPTIONS = {
  zero_buffers: { help: 'write zeros' },
  refill_buffers: { help: 'make new random data for every write' },
  scramble_buffers: { help: '' },
} as const satisfies OptionSpecs;

/** Random bytes that differ in each 4 KiB, all-new random bytes, or zeros. */
export type DataSettings = 'scrambled' | 'refilled' | 'zeros';

/** `verifies` is true for a job with `verify`, which writes its own data. */
export function readData(given: JobSettings, verifies: boolean, _warnings: string[]): DataSettings {
  const [zeros, refilled] = [given.isOn('zero_buffers'), given.isOn('refill_buffers')];
  if (zeros && verifies) throw given.refuse('zero_buffers', 'but verify writes its own data', 'leave one of them out');
  if (zeros) return 'zeros';
  return refilled ? 'refilled' : 'scrambled';
}
