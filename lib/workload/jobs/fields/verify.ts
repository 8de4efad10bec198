// Whether and how a job checks its data.

import type { OptionSpecs } from '../../../base/input/arguments.js';
import { whole } from '../../../base/units.js';
import { largestBytes, unitBytes } from '../../requests/sizes.js';
import { Walker } from '../../requests/walker.js';
import { type Direction, directionsOf } from '../job.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';
import { bytePattern, type GivenPattern } from './byte-pattern.js';
import type { PatternSettings } from './pattern.js';

export const VERIFY_OPTIONS = {
  verify: { value: 'METHOD', help: 'write blocks that identify themselves, and check them; such as crc32c' },
  do_verify: { help: 'read back after writing (default 1)' },
  verify_only: { help: 'only check what an earlier run of the job wrote' },
  verify_fatal: { help: 'stop at the first bad block' },
  verify_backlog: { value: 'N', help: 'read back whenever this many blocks are unchecked, and not only at the end' },
  verify_backlog_batch: { value: 'N', help: 'how many of them to read back then (default all)' },
  verify_pattern: { value: 'PATTERN', help: 'the bytes to write and to expect, such as 0xdeadbeef' },
  verify_dump: { help: 'save what a bad block holds, and what it should hold' },
  verify_state_save: { help: 'save how far the job wrote' },
  verify_state_load: { help: 'check only as far as the saved state says that the job wrote' },
} as const satisfies OptionSpecs;

const CHECKSUMS = `1 crc32c crc32c-intel crc32 crc64 crc16 crc7 md5 xxhash sha1 sha256 sha512 sha3-224 sha3-256 sha3-384
  sha3-512 meta`.split(/\s+/);
const MAX_BACKLOG = 2 ** 24;

/** `Job` has these as fields of its own. */
export interface VerifySettings {
  /** `only` reads back what an earlier run of the job wrote, and `write` writes blocks for a later check. */
  readonly verify: 'off' | 'on' | 'only' | 'write';
  readonly verifyPattern: GivenPattern | undefined;
  /** False if the blocks hold nothing but the pattern. */
  readonly verifyHeaders: boolean;
  readonly verifyFatal: boolean;
  /** Whenever `blocks` writes are unchecked, the oldest `batch` of them are read back. */
  readonly verifyBacklog: { readonly blocks: number; readonly batch: number } | undefined;
  readonly dumpsBadBlocks: boolean;
  readonly savesVerifyState: boolean;
  readonly loadsVerifyState: boolean;
}

function readMode(given: JobSettings, method: string, directions: readonly Direction[]): VerifySettings['verify'] {
  const [only, loads, reads] = [
    given.isOn('verify_only'),
    given.isOn('verify_state_load'),
    given.isOn('do_verify', true),
  ];
  if (method === '0' || method === 'none') {
    if (only) throw given.refuse('verify_only', 'but the job has no verify', 'add verify=crc32c');
    if (loads) throw given.refuse('verify_state_load', 'but the job has no verify', 'add verify=crc32c');
    return 'off';
  }
  if (directions.includes('trim')) throw given.refuse('verify', 'but the job trims', 'verify in another job');
  if (only || loads) return 'only';
  return reads ? 'on' : 'write';
}

/** Whether two writes of a pass may overlap without starting at the same position. */
function mayOverlapInPart(pattern: PatternSettings): boolean {
  const { distribution, blockSizes, alignBytes, skipBytes, zones } = pattern;
  const size = largestBytes(blockSizes.write);
  const isMixed = unitBytes(blockSizes.write) < size;
  const steps = [skipBytes, distribution ? alignBytes.write : 0, zones?.rangeBytes ?? 0, zones?.skipBytes ?? 0];
  const mayRevisit = Walker.isNeeded(pattern, 'write');
  const tiles = !mayRevisit && (distribution === undefined || (distribution.kind === 'once' && alignBytes.write === 0));
  return !tiles && (isMixed || steps.some((step) => step % size !== 0));
}

/** A bare pattern starts afresh in each block, so a block that another has partly overwritten would look corrupt. */
function checkBarePattern(given: JobSettings, pattern: PatternSettings, { bytes, positionAt }: GivenPattern): void {
  const steps = [unitBytes(pattern.blockSizes.write), pattern.alignBytes.write, pattern.skipBytes];
  const isSameEverywhere = positionAt.length === 0 && steps.every((step) => step % bytes.length === 0);
  if (isSameEverywhere || !mayOverlapInPart(pattern)) return;
  throw given.refuse('verify_pattern', "but the job's writes may overlap in part", 'add verify=crc32c');
}

export function readVerify(given: JobSettings, pattern: PatternSettings): VerifySettings {
  const directions = directionsOf(pattern);
  const verifyPattern = given.get('verify_pattern', bytePattern);
  if (given.get('verify', value.text)?.toLowerCase() === 'null') {
    throw given.refuse(
      'verify',
      'which only pretends in fio, and which qpair lacks',
      'use verify=crc32c, or leave it out',
    );
  }
  const methods = ['0', 'none', 'pattern', 'pattern_hdr', ...CHECKSUMS];
  const method = given.get('verify', value.keyword(methods)) ?? (verifyPattern ? 'pattern' : 'none');
  if (method.startsWith('pattern') && verifyPattern === undefined) {
    throw given.refuse('verify', 'but the job has no verify_pattern', 'add one, such as verify_pattern=0xdeadbeef');
  }
  const verify = readMode(given, method, directions);
  const writes = directions.includes('write') && (verify === 'on' || verify === 'write');
  if (method === 'pattern' && verifyPattern && directions.includes('write'))
    checkBarePattern(given, pattern, verifyPattern);
  if (
    verify !== 'off' &&
    method !== 'pattern' &&
    unitBytes(...directions.map((each) => pattern.blockSizes[each])) === 1 &&
    given.isOn('bs_unaligned')
  ) {
    throw given.refuse(
      'bs_unaligned',
      'but verify writes whole sectors of 512 bytes',
      'leave it out, or use verify=pattern',
    );
  }
  const blocks = given.get('verify_backlog', whole(0, MAX_BACKLOG));
  const batch = given.get('verify_backlog_batch', whole(0));
  return {
    verify,
    verifyPattern,
    verifyHeaders: method !== 'pattern',
    verifyFatal: given.isOn('verify_fatal'),
    verifyBacklog:
      blocks && writes && verify === 'on' ? { blocks, batch: Math.min(batch || blocks, blocks) } : undefined,
    dumpsBadBlocks: given.isOn('verify_dump'),
    savesVerifyState: given.isOn('verify_state_save', given.conventions.savesVerifyState) && writes,
    loadsVerifyState: given.isOn('verify_state_load'),
  };
}
