// How each side of DH-HMAC-CHAP proves that it has its key.
import { createHash, createHmac, randomBytes, randomInt, timingSafeEqual } from 'node:crypto';

export interface ChapHash {
  readonly id: number;
  /** As `node:crypto` spells it. */
  readonly name: string;
  readonly bytes: number;
}

/** In the target's order of preference. */
export const HASHES: readonly ChapHash[] = [
  { id: 3, name: 'sha512', bytes: 64 },
  { id: 2, name: 'sha384', bytes: 48 },
  { id: 1, name: 'sha256', bytes: 32 },
];

export interface ChapChallenge {
  /** Random, and as long as the hash. */
  readonly value: Buffer;
  /** Never 0. */
  readonly sequence: number;
}

/** As the Connect command gave them. */
export interface ChapNames {
  readonly hostNqn: string;
  readonly subsystemNqn: string;
}

/** What the two proofs of one authentication have in common. */
export interface ChapTransaction extends ChapNames {
  readonly id: number;
  readonly hash: ChapHash;
  /** The Diffie-Hellman secret. It is empty in the null group. */
  readonly sharedSecret: Buffer;
}

const MAX_SEQUENCE = 0xffff_ffff;
let lastSequence = randomInt(MAX_SEQUENCE);

export function newChallenge(hash: ChapHash): ChapChallenge {
  lastSequence = (lastSequence % MAX_SEQUENCE) + 1;
  return { value: randomBytes(hash.bytes), sequence: lastSequence };
}

/**
 * The response to a challenge. The prover's role and both names are part of it, so that a proof cannot be reflected
 * to its maker or shown to another peer.
 */
export function prove(
  prover: 'host' | 'controller',
  key: Buffer,
  { value, sequence }: ChapChallenge,
  { id, hash, sharedSecret, hostNqn, subsystemNqn }: ChapTransaction,
): Buffer {
  const sessionKey = createHash(hash.name).update(sharedSecret).digest();
  const augmented = sharedSecret.length === 0 ? value : createHmac(hash.name, sessionKey).update(value).digest();
  // The last of these bytes stays 0, which says that no secure channel follows.
  const numbers = Buffer.alloc(7);
  numbers.writeUInt16LE(id, numbers.writeUInt32LE(sequence));
  const names = prover === 'host' ? `HostHost${hostNqn}\0${subsystemNqn}` : `Controller${subsystemNqn}\0${hostNqn}`;
  return createHmac(hash.name, key).update(augmented).update(numbers).update(names).digest();
}

/** It takes the same time wherever the two differ. */
export function sameProof(given: Buffer, expected: Buffer): boolean {
  return given.length === expected.length && timingSafeEqual(given, expected);
}
