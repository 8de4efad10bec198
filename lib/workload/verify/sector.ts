// The sectors that `verify` writes. Every sector identifies itself, so a job can check data that was written with any
// block size. Files outlive versions of qpair, so a change to a layout or to `Random` needs a new signature.

import { type BytePattern, fillPattern } from '../requests/byte-pattern.js';
import { mix, Random } from '../requests/random.js';

export const SECTOR_BYTES = 512;
export const SECTOR_DOUBLES = SECTOR_BYTES / 8;
const SECTOR_WORDS = SECTOR_BYTES / 4;

/** A sector starts with these doubles. */
export const Field = {
  signature: 0,
  position: 1,
  /** When the writer's stage began, in ms since 1970. */
  epoch: 2,
  pass: 3,
  /** A range that the pass set out to write in full; empty if there is none. */
  coverStart: 4,
  coverEnd: 5,
} as const;
export const HEADER_DOUBLES = 6;
const HEADER_WORDS = 2 * HEADER_DOUBLES;

/** The rest of the sector is random bytes that the header seeds, so that damage anywhere makes the two disagree. */
const RANDOM_SIGNATURE = Buffer.from('qpair:v1').readDoubleLE();
/** Only two words of those bytes follow the header. The rest is `verify_pattern`, which starts afresh there. */
const PATTERN_SIGNATURE = Buffer.from('qpair:p1').readDoubleLE();
const PATTERN_START_WORDS = HEADER_WORDS + 2;

/** Views of one buffer. */
export interface Views {
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
  readonly doubles: Float64Array;
}

export function viewsOf(bytes: Uint8Array): Views {
  const { buffer, byteOffset, length } = bytes;
  return {
    bytes,
    words: new Int32Array(buffer, byteOffset, length >> 2),
    doubles: new Float64Array(buffer, byteOffset, length >> 3),
  };
}

export function hasHeader({ doubles }: Views, sector: number): boolean {
  const signature = doubles[sector * SECTOR_DOUBLES + Field.signature];
  return signature === RANDOM_SIGNATURE || signature === PATTERN_SIGNATURE;
}

/** Makes sectors, and tests whether one agrees with its own header. */
export class SectorCodec {
  readonly #pattern: BytePattern | undefined;
  readonly #random = new Random(0);
  readonly #expected = new Uint8Array(SECTOR_BYTES - 4 * PATTERN_START_WORDS);

  constructor(pattern: BytePattern | undefined) {
    this.#pattern = pattern;
  }

  /** Completes a sector whose header has been filled in but for its signature. */
  seal({ bytes, words, doubles }: Views, sector: number): void {
    const pattern = this.#pattern;
    const [at, start] = [sector * SECTOR_DOUBLES, sector * SECTOR_WORDS];
    doubles[at + Field.signature] = pattern === undefined ? RANDOM_SIGNATURE : PATTERN_SIGNATURE;
    this.#seed(words, start);
    this.#random.fill(
      words,
      start + HEADER_WORDS,
      start + (pattern === undefined ? SECTOR_WORDS : PATTERN_START_WORDS),
    );
    if (pattern === undefined) return;
    fillPattern(
      pattern,
      bytes,
      4 * (start + PATTERN_START_WORDS),
      4 * (start + SECTOR_WORDS),
      doubles[at + Field.position],
    );
  }

  /** What is wrong with a sector, as the end of a sentence about it; undefined if it is sound. */
  findDamage(views: Views, sector: number): string | undefined {
    const { bytes, words, doubles } = views;
    const [at, start] = [sector * SECTOR_DOUBLES, sector * SECTOR_WORDS];
    if (!hasHeader(views, sector)) {
      const isBlank = words.subarray(start, start + SECTOR_WORDS).every((word) => word === 0);
      return isBlank ? 'is all zeros' : 'has no verify header';
    }
    const hasPattern = doubles[at + Field.signature] === PATTERN_SIGNATURE;
    const end = start + (hasPattern ? PATTERN_START_WORDS : SECTOR_WORDS);
    this.#seed(words, start);
    for (let word = start + HEADER_WORDS; word < end; word++) {
      if (words[word] !== this.#random.int32()) return 'does not match its header';
    }
    if (!hasPattern) return undefined;
    if (this.#pattern === undefined) return 'was written with a verify_pattern, which this job lacks';
    fillPattern(this.#pattern, this.#expected, 0, this.#expected.length, doubles[at + Field.position]);
    const isSame = Buffer.compare(this.#expected, bytes.subarray(4 * end, 4 * (start + SECTOR_WORDS))) === 0;
    return isSame ? undefined : 'does not match verify_pattern';
  }

  #seed(words: Int32Array, start: number): void {
    let even = 0;
    let odd = 0;
    for (let word = start; word < start + HEADER_WORDS; word += 2) {
      even = mix(even, words[word]);
      odd = mix(odd, words[word + 1]);
    }
    this.#random.seed(even, odd);
  }
}
