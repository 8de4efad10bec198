// Stored data depends on every constant here: `verify` computes a sector's bytes again to check them, and
// `verify_only` finds a job's blocks by drawing the same places again.

/** Mixes two 32-bit values into a seed. */
export function mix(seed: number, salt: number): number {
  let hash = Math.imul(seed ^ Math.imul(salt + 1, 0x9e3779b9), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}

/** A seeded generator (sfc32). Its state is small integers, so drawing from it allocates nothing. */
export class Random {
  #a = 0;
  #b = 0;
  #c = 0;
  #counter = 0;

  constructor(seed: number) {
    this.seed(seed);
  }

  seed(first: number, second = 0, third = 0): void {
    this.#a = mix(first, 0);
    this.#b = mix(second, this.#a);
    this.#c = mix(third, this.#b);
    this.#counter = 1;
    for (let round = 0; round < 3; round++) this.int32();
  }

  int32(): number {
    const result = (this.#a + this.#b + this.#counter) | 0;
    this.#counter = (this.#counter + 1) | 0;
    this.#a = this.#b ^ (this.#b >>> 9);
    this.#b = (this.#c + (this.#c << 3)) | 0;
    this.#c = (((this.#c << 21) | (this.#c >>> 11)) + result) | 0;
    return result;
  }

  /** From 0 up to 1, with 53 bits. */
  fraction(): number {
    return ((this.int32() >>> 6) * 2 ** 27 + (this.int32() >>> 5)) * 2 ** -53;
  }

  fill(words: Int32Array, start = 0, end = words.length): void {
    for (let index = start; index < end; index++) words[index] = this.int32();
  }
}

function scramble(half: number, key: number): number {
  const hash = Math.imul(half ^ key, 0x2c1b3c6d);
  return hash ^ (hash >>> 15);
}

/** A random order of the numbers below `count`, in constant memory: a Feistel network over the next power of two. */
export class Permutation {
  readonly #count: number;
  readonly #lowMask: number;
  readonly #highMask: number;
  readonly #lowSpan: number;
  #key = 0;
  /** The halves of the next input of `fill`. */
  #low = 0;
  #high = 0;

  constructor(count: number, seed: number) {
    let bits = 2;
    while (2 ** bits < count) bits++;
    this.#count = count;
    this.#lowSpan = 1 << (bits >> 1);
    this.#lowMask = this.#lowSpan - 1;
    this.#highMask = (1 << (bits - (bits >> 1))) - 1;
    this.restart(seed);
  }

  restart(seed: number): void {
    this.#key = mix(seed, 0);
    this.#low = 0;
    this.#high = 0;
  }

  /** The next `length` numbers. It skips those past the count without a branch, which would often be mispredicted. */
  fill(numbers: Float64Array, length: number): void {
    const count = this.#count;
    const lowMask = this.#lowMask;
    let low = this.#low;
    let high = this.#high;
    for (let filled = 0; filled < length; ) {
      const value = this.#encipher(low, high);
      numbers[filled] = value;
      filled += Number(value < count);
      low = (low + 1) & lowMask;
      if (low === 0) high++;
    }
    this.#low = low;
    this.#high = high;
  }

  /** Maps the numbers below the count one to one, though not in the order of `fill`. */
  at(index: number): number {
    let value = index;
    do value = this.#encipher(value & this.#lowMask, Math.floor(value / this.#lowSpan));
    while (value >= this.#count);
    return value;
  }

  #encipher(lowHalf: number, highHalf: number): number {
    const key = this.#key;
    let high = highHalf ^ (scramble(lowHalf, key) & this.#highMask);
    let low = lowHalf ^ (scramble(high, key ^ 0x5bd1e995) & this.#lowMask);
    high ^= scramble(low, key ^ 0x27d4eb2f) & this.#highMask;
    low ^= scramble(high, key ^ 0x165667b1) & this.#lowMask;
    return high * this.#lowSpan + low;
  }
}
