// The messages of DH-HMAC-CHAP, which travel as the data of Authentication Send and Authentication Receive.
//
//   From the host        Negotiate   the hashes and groups that it has
//   From the controller  Challenge   its choice of them, a challenge, and its public value
//   From the host        Reply       a proof, its public value, and perhaps a challenge of its own
//   From the controller  Success1    a proof, if the host sent a challenge
//   From the host        Success2    only if it sent a challenge
//
// In place of its next message, the controller may send Failure1 and the host Failure2.
import { type DhGroup, GROUPS } from './diffie-hellman.js';
import { type ChapChallenge, type ChapHash, HASHES } from './proof.js';

/** Dword 10 of both commands, which names NVMe's in-band authentication. Dword 11 is the length of the data. */
export const IN_BAND_PROTOCOL = 0xe9_01_01_00;
/** Enough for any message. */
export const MAX_MESSAGE_BYTES = 4096;

/** The first two bytes of a message, as a big-endian number: its family and its id. */
export const MessageKind = {
  negotiate: 0x0000,
  challenge: 0x0101,
  reply: 0x0102,
  success1: 0x0103,
  success2: 0x0104,
  failure2: 0x00f0,
  failure1: 0x00f1,
} as const;

/** Why a Failure1 or a Failure2 was sent. */
export const Explanation = { failed: 1, protocol: 2, channel: 3, hash: 4, group: 5, payload: 6, sequence: 7 } as const;

/** The peer did something that ends an authentication. The message completes a sentence that starts with "it". */
export class ChapError extends Error {
  readonly explanation: number;

  constructor(explanation: number, message: string) {
    super(message);
    this.explanation = explanation;
  }
}

const TRANSACTION = 4;
/** Offsets in Challenge, Reply and Success1, whose variable parts follow at `bytes`. */
const Field = { hashBytes: 6, hash: 8, valid: 8, group: 9, dhBytes: 10, sequence: 12, bytes: 16 } as const;
const NegotiateField = { channel: 6, count: 7, bytes: 8 } as const;
/** Offsets in one of the protocol descriptors that follow Negotiate's header. */
const OfferField = { protocol: 0, hashCount: 2, groupCount: 3, hashes: 4, groups: 34, bytes: 64 } as const;
const FailureField = { reason: 6, explanation: 7, bytes: 8 } as const;
const DH_HMAC_CHAP = 1;
const AUTHENTICATION_FAILURE = 1;

function create(kind: number, transaction: number, headerBytes: number, ...parts: Buffer[]): Buffer {
  const message = Buffer.concat([Buffer.alloc(headerBytes), ...parts]);
  message.writeUInt16BE(kind);
  message.writeUInt16LE(transaction, TRANSACTION);
  return message;
}

/** Some bytes of a message, which must have them. */
function cut(message: Buffer, offset: number, length: number): Buffer {
  if (offset + length > message.length) throw new ChapError(Explanation.payload, 'sent a message that is cut short');
  return message.subarray(offset, offset + length);
}

export function headerOf(message: Buffer): { kind: number; transaction: number } {
  const header = cut(message, 0, FailureField.bytes);
  return { kind: header.readUInt16BE(), transaction: header.readUInt16LE(TRANSACTION) };
}

export function expectMessage(message: Buffer, kind: number | undefined, transaction: number): void {
  const header = headerOf(message);
  if (header.kind !== kind) throw new ChapError(Explanation.sequence, 'sent a message out of turn');
  if (header.transaction !== transaction) {
    throw new ChapError(Explanation.payload, 'sent a message of another transaction');
  }
}

/** The fixed part of a Challenge, a Reply or a Success1, whose hash must be of the size agreed. */
function fixedPart(message: Buffer, hash: ChapHash): Buffer {
  const fixed = cut(message, 0, Field.bytes);
  if (fixed[Field.hashBytes] === hash.bytes) return fixed;
  throw new ChapError(Explanation.payload, `gave ${fixed[Field.hashBytes]} bytes as the size of ${hash.name}`);
}

export function encodeNegotiate(transaction: number): Buffer {
  const offer = Buffer.alloc(OfferField.bytes);
  offer[OfferField.protocol] = DH_HMAC_CHAP;
  offer[OfferField.hashCount] = HASHES.length;
  offer[OfferField.groupCount] = GROUPS.length;
  for (const [index, { id }] of HASHES.entries()) offer[OfferField.hashes + index] = id;
  for (const [index, { id }] of GROUPS.entries()) offer[OfferField.groups + index] = id;
  const message = create(MessageKind.negotiate, transaction, NegotiateField.bytes, offer);
  message[NegotiateField.count] = 1;
  return message;
}

/** The hash and the group that the target likes best, of those that a Negotiate offers. */
export function chooseFrom(message: Buffer): { hash: ChapHash; group: DhGroup } {
  if (message[NegotiateField.channel] !== 0) throw new ChapError(Explanation.channel, 'asked for TLS');
  const offer = Array.from({ length: message[NegotiateField.count] }, (_, index) =>
    cut(message, NegotiateField.bytes + index * OfferField.bytes, OfferField.bytes),
  ).find((each) => each[OfferField.protocol] === DH_HMAC_CHAP);
  if (offer === undefined) throw new ChapError(Explanation.protocol, 'did not offer DH-HMAC-CHAP');
  const hashes = offer.subarray(OfferField.hashes, OfferField.groups).subarray(0, offer[OfferField.hashCount]);
  const groups = offer.subarray(OfferField.groups).subarray(0, offer[OfferField.groupCount]);
  const hash = HASHES.find(({ id }) => hashes.includes(id));
  const group = GROUPS.find(({ id }) => groups.includes(id));
  if (hash === undefined) throw new ChapError(Explanation.hash, 'offered no known hash');
  if (group === undefined) throw new ChapError(Explanation.group, 'offered no known Diffie-Hellman group');
  return { hash, group };
}

export interface ChallengeMessage {
  readonly hash: ChapHash;
  readonly group: DhGroup;
  readonly challenge: ChapChallenge;
  readonly publicValue: Buffer;
}

export function encodeChallenge(
  transaction: number,
  { hash, group, challenge, publicValue }: ChallengeMessage,
): Buffer {
  const message = create(MessageKind.challenge, transaction, Field.bytes, challenge.value, publicValue);
  message[Field.hashBytes] = hash.bytes;
  message[Field.hash] = hash.id;
  message[Field.group] = group.id;
  message.writeUInt16LE(publicValue.length, Field.dhBytes);
  message.writeUInt32LE(challenge.sequence, Field.sequence);
  return message;
}

export function decodeChallenge(message: Buffer): ChallengeMessage {
  const hash = HASHES.find(({ id }) => id === message[Field.hash]);
  const group = GROUPS.find(({ id }) => id === message[Field.group]);
  if (hash === undefined) throw new ChapError(Explanation.hash, 'chose a hash that was not offered');
  if (group === undefined) throw new ChapError(Explanation.group, 'chose a Diffie-Hellman group that was not offered');
  const fixed = fixedPart(message, hash);
  const challenge = { value: cut(message, Field.bytes, hash.bytes), sequence: fixed.readUInt32LE(Field.sequence) };
  const publicValue = cut(message, Field.bytes + hash.bytes, fixed.readUInt16LE(Field.dhBytes));
  return { hash, group, challenge, publicValue };
}

export interface ReplyMessage {
  readonly proof: Buffer;
  /** Undefined unless the controller must prove itself too. */
  readonly challenge: ChapChallenge | undefined;
  readonly publicValue: Buffer;
}

export function encodeReply(transaction: number, { proof, challenge, publicValue }: ReplyMessage): Buffer {
  const value = challenge?.value ?? Buffer.alloc(proof.length);
  const message = create(MessageKind.reply, transaction, Field.bytes, proof, value, publicValue);
  message[Field.hashBytes] = proof.length;
  message[Field.valid] = challenge === undefined ? 0 : 1;
  message.writeUInt16LE(publicValue.length, Field.dhBytes);
  message.writeUInt32LE(challenge?.sequence ?? 0, Field.sequence);
  return message;
}

export function decodeReply(message: Buffer, hash: ChapHash): ReplyMessage {
  const fixed = fixedPart(message, hash);
  const value = cut(message, Field.bytes + hash.bytes, hash.bytes);
  return {
    proof: cut(message, Field.bytes, hash.bytes),
    challenge: fixed[Field.valid] === 0 ? undefined : { value, sequence: fixed.readUInt32LE(Field.sequence) },
    publicValue: cut(message, Field.bytes + 2 * hash.bytes, fixed.readUInt16LE(Field.dhBytes)),
  };
}

export function encodeSuccess1(transaction: number, hash: ChapHash, proof: Buffer | undefined): Buffer {
  const message = create(MessageKind.success1, transaction, Field.bytes, proof ?? Buffer.alloc(0));
  message[Field.hashBytes] = hash.bytes;
  message[Field.valid] = proof === undefined ? 0 : 1;
  return message;
}

/** The controller's proof, if it gave one. */
export function decodeSuccess1(message: Buffer, hash: ChapHash): Buffer | undefined {
  return fixedPart(message, hash)[Field.valid] === 0 ? undefined : cut(message, Field.bytes, hash.bytes);
}

export function encodeSuccess2(transaction: number): Buffer {
  return create(MessageKind.success2, transaction, Field.bytes);
}

/** `kind` is that of Failure1 or of Failure2. */
export function encodeFailure(kind: number, transaction: number, explanation: number): Buffer {
  const message = create(kind, transaction, FailureField.bytes);
  message[FailureField.reason] = AUTHENTICATION_FAILURE;
  message[FailureField.explanation] = explanation;
  return message;
}

export function explanationOf(failure: Buffer): number {
  return failure[FailureField.explanation];
}

export function badPublicValue(): ChapError {
  return new ChapError(Explanation.payload, 'sent an invalid Diffie-Hellman value');
}
