// What a job asks of the kernel, beyond an engine.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import type { JobSettings } from '../settings.js';

export const KERNEL_OPTIONS = {
  sqthread_poll: { help: '' },
  sqthread_poll_cpu: { value: 'N', help: '' },
  fadvise_hint: { help: '' },
} as const satisfies OptionSpecs;

export type KernelSettings = Record<string, never>;

/** `engine` is the job's `ioengine` in lower case, or the default. */
export function readKernel(
  given: JobSettings,
  _job: { readonly engine: string; readonly isRandom: boolean },
  warnings: string[],
): KernelSettings {
  for (const name of Object.keys(KERNEL_OPTIONS) as (keyof typeof KERNEL_OPTIONS)[]) {
    if (given.has(name)) warnings.push(`${name} tunes fio, and has no effect here`);
  }
  return {};
}

/** The I/O priority of a job's requests, as the kernel encodes it. */
export function ioPriorityOf(_settings: KernelSettings): number {
  return 0;
}
