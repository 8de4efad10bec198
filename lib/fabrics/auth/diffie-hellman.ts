// Diffie-Hellman in the finite-field groups of RFC 7919. Node has no names for them, so their primes are computed here.
import { createDiffieHellman, type DiffieHellman, randomBytes } from 'node:crypto';

export interface DhGroup {
  readonly id: number;
  /** The size of the prime, and so of a public value and of the shared secret. */
  readonly bytes: number;
  /** The least number that makes the RFC's formula give a safe prime. */
  readonly addend: number;
}

/**
 * In the target's order of preference. ffdhe3072 is the smallest group that RFC 7919 advises for new uses. The last is
 * the null group, which has no exchange.
 */
export const GROUPS: readonly DhGroup[] = [
  { id: 2, bytes: 384, addend: 2_625_351 },
  { id: 3, bytes: 512, addend: 5_736_041 },
  { id: 4, bytes: 768, addend: 15_705_020 },
  { id: 5, bytes: 1024, addend: 10_965_728 },
  { id: 1, bytes: 256, addend: 560_316 },
  { id: 0, bytes: 0, addend: 0 },
];

const GENERATOR = 2;
/** RFC 7919 allows short exponents, of at least 400 bits in its largest group. A full one takes 20 times as long. */
const EXPONENT_BYTES = 50;
/** The extra bits that absorb the rounding of each term of e's series. */
const GUARD_BITS = 64n;
const EMPTY = Buffer.alloc(0);

/** p = 2^b - 2^(b-64) + (floor(2^(b-130) * e) + addend) * 2^64 - 1, where b is the group's size in bits. */
export function primeOf({ bytes, addend }: DhGroup): bigint {
  const bits = BigInt(8 * bytes);
  let scaledE = 0n;
  for (let term = 1n << (bits - 130n + GUARD_BITS), k = 1n; term > 0n; term /= k++) scaledE += term;
  return (1n << bits) - (1n << (bits - 64n)) + (((scaledE >> GUARD_BITS) + BigInt(addend)) << 64n) - 1n;
}

/** One side's half of one exchange. Its values are big-endian, with leading zeros up to the size of the prime. */
export class DhExchange {
  /** Empty in the null group. */
  readonly publicValue: Buffer = EMPTY;
  readonly #group: DhGroup;
  readonly #prime: bigint = 0n;
  readonly #keys: DiffieHellman | undefined;

  constructor(group: DhGroup) {
    this.#group = group;
    if (group.bytes === 0) return;
    this.#prime = primeOf(group);
    // OpenSSL recognizes these primes with this generator, and so skips its test for primality, which takes seconds.
    this.#keys = createDiffieHellman(Buffer.from(this.#prime.toString(16), 'hex'), GENERATOR);
    this.#keys.setPrivateKey(randomBytes(EXPONENT_BYTES));
    this.publicValue = this.#padded(this.#keys.generateKeys());
  }

  /** Empty in the null group. It is undefined if the peer's value has the wrong size, or would give a known secret. */
  sharedSecret(peerValue: Buffer): Buffer | undefined {
    if (peerValue.length !== this.#group.bytes) return undefined;
    if (this.#keys === undefined) return EMPTY;
    const value = BigInt(`0x${peerValue.toString('hex')}`);
    if (value <= 1n || value >= this.#prime - 1n) return undefined;
    try {
      return this.#padded(this.#keys.computeSecret(peerValue));
    } catch {
      // Some versions of Node also refuse a value outside the subgroup, which no honest peer sends.
      return undefined;
    }
  }

  #padded(value: Buffer): Buffer {
    return Buffer.concat([Buffer.alloc(this.#group.bytes - value.length), value]);
  }
}
