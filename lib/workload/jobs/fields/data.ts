// What a job writes, unless it verifies.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { parseSize, whole } from '../../../base/units.js';
import type { OptionName } from '../options.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';
import { bytePattern, type GivenPattern } from './byte-pattern.js';

export const DATA_OPTIONS = {
  zero_buffers: { help: 'write zeros' },
  refill_buffers: { help: 'make new random data for every write' },
  scramble_buffers: { help: 'change a few bytes in each 4 KiB before every write (default 1)' },
  buffer_pattern: { value: 'PATTERN', help: 'write these bytes over and over, such as 0xdeadbeef' },
  buffer_compress_percentage: { value: 'N', help: 'how much of the data is zeros, or the pattern, and not random' },
  buffer_compress_chunk: { value: 'SIZE', help: 'each part of this size has that share (default 512; 0 is a block)' },
  dedupe_percentage: { value: 'N', help: 'how many of the writes have the data of another' },
  dedupe_mode: { value: 'MODE', help: 'which other: repeat takes the last (default), and working_set one of a set' },
  dedupe_working_set_percentage: { value: 'N', help: "that set's share of size (default 5)" },
  dedupe_global: { help: 'share one working set with the other jobs that have this option' },
} as const satisfies OptionSpecs;

/** The blocks that duplicates are drawn from, in one job or in several. */
export interface WorkingSet {
  readonly seed: number;
  /** Its one element counts the set's blocks that have been written as new data. It is in shared memory. */
  readonly taken: Int32Array;
}

export interface DedupeSettings {
  /** The share of the writes that are duplicates. */
  readonly share: number;
  /** Undefined if a duplicate repeats the last new block. */
  readonly workingSetBytes: number | undefined;
  /** With `dedupe_global`, the working set of all such jobs. Otherwise each clone makes its own. */
  readonly globalSet: WorkingSet | undefined;
}

export interface DataSettings {
  /** How much of each chunk is not random, from 0 to 100. That part is the pattern, or else zeros. */
  readonly fixedPercent: number;
  readonly pattern?: GivenPattern | undefined;
  /** 0 stands for the smallest block size. */
  readonly chunkBytes: number;
  /** What happens to a buffer before each write: it is filled anew, it gets a few random bytes in each 4 KiB, or nothing. */
  readonly renewal: 'refill' | 'scramble' | 'none';
  readonly dedupe: DedupeSettings | undefined;
}

const DEFAULT_CHUNK_BYTES = 512;
const DEFAULT_WORKING_SET_PERCENT = 5;

let globalSet: WorkingSet | undefined;

export function newWorkingSet(): WorkingSet {
  return { seed: (Math.random() * 2 ** 32) | 0, taken: new Int32Array(new SharedArrayBuffer(4)) };
}

function readPercent(given: JobSettings, name: OptionName): number | undefined {
  return given.get(name, (text, label) => whole(0, 100)(text.replace(/\s*%$/, ''), label));
}

function readDedupe(given: JobSettings): DedupeSettings | undefined {
  const percent = readPercent(given, 'dedupe_percentage');
  const setPercent = readPercent(given, 'dedupe_working_set_percentage') ?? DEFAULT_WORKING_SET_PERCENT;
  const mode = given.get('dedupe_mode', value.keyword(['repeat', 'working_set']));
  const isGlobal = given.isOn('dedupe_global');
  if (!percent) return undefined;
  if (mode !== 'working_set') return { share: percent / 100, workingSetBytes: undefined, globalSet: undefined };
  const size = given.get('size', value.optionalAmount);
  if (size === undefined || !('bytes' in size)) {
    throw given.refuse('dedupe_mode', 'but the job has no size in bytes for the set to be a share of', 'give size');
  }
  if (percent + setPercent > 100) {
    throw given.refuse(
      'dedupe_percentage',
      `but the working set, which is no duplicate, takes ${setPercent}% of the data`,
      'lower it, or dedupe_working_set_percentage',
    );
  }
  if (isGlobal) globalSet ??= newWorkingSet();
  return {
    share: percent / 100,
    workingSetBytes: (size.bytes * setPercent) / 100,
    globalSet: isGlobal ? globalSet : undefined,
  };
}

/** As in fio, data that is all zeros or a pattern is scrambled only if an option asks for that, after the pattern. */
function scrambles(given: JobSettings, isFixed: boolean): boolean {
  const isOverruled =
    given.has('buffer_pattern') && given.last('buffer_pattern', 'scramble_buffers') === 'buffer_pattern';
  return given.isOn('scramble_buffers', !isFixed) && !isOverruled;
}

/** `verifies` is true for a job with `verify`, which writes its own data. */
export function readData(given: JobSettings, verifies: boolean, warnings: string[]): DataSettings {
  const zeros = given.isOn('zero_buffers');
  const pattern = given.get('buffer_pattern', bytePattern);
  const compressPercent = readPercent(given, 'buffer_compress_percentage') ?? 0;
  const chunkBytes = given.get('buffer_compress_chunk', parseSize) ?? DEFAULT_CHUNK_BYTES;
  const dedupe = readDedupe(given);
  // As in fio, a share of random or duplicate data overrules the options that ask for fixed data alone.
  const isMixed = compressPercent > 0 && compressPercent < 100;
  const isFixed = !isMixed && dedupe === undefined && (zeros || pattern !== undefined || compressPercent === 100);
  const refills = given.isOn('refill_buffers', isMixed || given.has('dedupe_percentage'));
  const isScrambled = scrambles(given, isFixed) && compressPercent === 0 && dedupe === undefined && !refills;
  if (pattern !== undefined && pattern.positionAt.length > 0) {
    throw given.refuse('buffer_pattern', 'but only verify_pattern takes %o', 'use that, with do_verify=0');
  }
  const warnOf = (options: Partial<Record<OptionName, unknown>>, reason: string) => {
    for (const [name, isGiven] of Object.entries(options))
      if (isGiven) warnings.push(`${name} has no effect ${reason}`);
  };
  if (verifies) {
    if (zeros) throw given.refuse('zero_buffers', 'but verify writes its own data', 'leave one of them out');
    const ignored = { buffer_pattern: pattern, buffer_compress_percentage: compressPercent, dedupe_percentage: dedupe };
    warnOf(ignored, 'with verify, which writes its own data');
    return { fixedPercent: 100, pattern, chunkBytes, renewal: 'none', dedupe: undefined };
  }
  if (isMixed) warnOf({ zero_buffers: zeros }, 'with buffer_compress_percentage');
  else if (dedupe === undefined) warnOf({ zero_buffers: zeros && pattern }, 'with buffer_pattern');
  else {
    const ignored = { zero_buffers: zeros, buffer_pattern: pattern, buffer_compress_percentage: compressPercent };
    warnOf(ignored, 'with dedupe_percentage, unless buffer_compress_percentage is from 1 to 99');
  }
  return {
    fixedPercent: isFixed ? 100 : isMixed ? compressPercent : 0,
    pattern,
    chunkBytes,
    renewal: isScrambled ? 'scramble' : refills && !isFixed ? 'refill' : 'none',
    dedupe,
  };
}
