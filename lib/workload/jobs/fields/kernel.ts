// What a job asks of the kernel, beyond an engine.

import { IO_CLASS_SHIFT, type ThreadPriorities } from '../../../backends/priority.js';
import type { KernelTuning, SqThread } from '../../../backends/tuning.js';
import { invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, whole } from '../../../base/units.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const KERNEL_OPTIONS = {
  sqthread_poll: { help: "have a kernel thread take io_uring's requests, so that they need no system call" },
  sqthread_poll_cpu: { value: 'N', help: 'the CPU of that thread' },
  prioclass: { value: 'N', help: 'the I/O class: 1 is real-time, 2 is best-effort and 3 is idle' },
  prio: { value: 'N', help: 'the I/O priority within the class, from 0 (the highest) to 7' },
  nice: { value: 'N', help: "added to the nice value of the job's threads, from -20 to 19" },
  fadvise_hint: { help: "=HINT: advise the kernel of random or sequential access; 1 is the job's own, and 0 is none" },
} as const satisfies OptionSpecs;

export type KernelSettings = ThreadPriorities & Omit<KernelTuning, 'hasPriority'>;

const RING_ENGINES = ['auto', 'io_uring', 'io_uring_cmd'];
const BEST_EFFORT_CLASS = 2;

const niceValue: Parser<number> = (text, label) => {
  const nice = /^[-+]?\d+$/.test(text) ? Number(text) : Number.NaN;
  if (nice >= -20 && nice <= 19) return nice;
  throw invalid(`${label} is ${show(text)}`, 'give a whole number from -20 to 19');
};

function readSqThread(given: JobSettings, engine: string, warnings: string[]): SqThread | undefined {
  const cpu = given.get('sqthread_poll_cpu', whole(0, 2 ** 31 - 1)) ?? null;
  if (!given.isOn('sqthread_poll')) {
    if (cpu !== null) warnings.push('sqthread_poll_cpu has no effect without sqthread_poll');
    return undefined;
  }
  if (RING_ENGINES.includes(engine)) return { cpu };
  // As in fio, a job that changes the engine drops the options that it inherited for the earlier one.
  if (given.last('sqthread_poll', 'ioengine') === 'ioengine') {
    warnings.push(`sqthread_poll belongs to io_uring, and has no effect with ioengine=${engine}`);
    return undefined;
  }
  throw given.refuse('sqthread_poll', `but the ${engine} engine has no io_uring`, 'use ioengine=io_uring');
}

/** As in fio, a level with no class, or with class 0, is in the best-effort class. */
function readIoPriority(given: JobSettings): number {
  const [ioClass, level] = [given.get('prioclass', whole(0, 3)), given.get('prio', whole(0, 7))];
  if (ioClass === undefined && level === undefined) return 0;
  return ((ioClass || BEST_EFFORT_CLASS) << IO_CLASS_SHIFT) | (level ?? 0);
}

function readAdvice(given: JobSettings, isRandom: boolean): KernelSettings['advice'] {
  const hints = value.keyword(['0', '1', 'random', 'sequential']);
  const byDefault = given.conventions.advisesKernel ? '1' : '0';
  const hint = given.get('fadvise_hint', (text, label) => hints(text || '1', label)) ?? byDefault;
  if (hint === '1') return isRandom ? 'random' : 'sequential';
  return hint === '0' ? undefined : hint;
}

/** `engine` is the job's `ioengine` in lower case, or the default. */
export function readKernel(
  given: JobSettings,
  { engine, isRandom }: { readonly engine: string; readonly isRandom: boolean },
  warnings: string[],
): KernelSettings {
  const { syncsMetadata } = given.conventions;
  const flushesOnlyData = !given.get('fsync', whole(0)) && Boolean(given.get('fdatasync', whole(0)));
  return {
    sqThread: readSqThread(given, engine, warnings),
    ioPriority: readIoPriority(given),
    nice: given.get('nice', niceValue) ?? 0,
    flushesMetadata: syncsMetadata && !flushesOnlyData,
    writesMetadata: syncsMetadata && given.get('sync', value.text)?.toLowerCase() !== 'dsync',
    advice: readAdvice(given, isRandom),
  };
}
