// The controller's side of DH-HMAC-CHAP.
import { DhExchange } from './diffie-hellman.js';
import type { ChapKeys } from './key.js';
import {
  badPublicValue,
  ChapError,
  chooseFrom,
  decodeReply,
  Explanation,
  encodeChallenge,
  encodeFailure,
  encodeSuccess1,
  expectMessage,
  explanationOf,
  headerOf,
  MessageKind,
} from './messages.js';
import { type ChapChallenge, type ChapHash, type ChapNames, newChallenge, prove, sameProof } from './proof.js';

interface AskedProof {
  readonly hash: ChapHash;
  readonly challenge: ChapChallenge;
  readonly exchange: DhExchange;
}

/**
 * Authenticates the host of one queue, at first and whenever the host starts again. Its owner hands it the data of each
 * Authentication Send, and asks it for the data of each Authentication Receive. A failure is final.
 */
export class TargetAuthentication {
  /** True once a transaction has ended well. A later one does not clear it. */
  passed = false;
  /** When the transaction that is under way began; Infinity if there is none. */
  startedNs = Infinity;
  /** What the host did wrong, as the rest of a sentence that starts with "it". */
  fault: string | undefined;

  readonly #keys: ChapKeys;
  readonly #names: ChapNames;
  #id = 0;
  /** The message that waits for the host to fetch it. */
  #outgoing: Buffer | undefined;
  /** The kind of message that the host must send after that; undefined if the transaction then ends. */
  #expected: number | undefined;
  /** What the Challenge was made of. One Reply uses it up, so that no proof counts twice. */
  #asked: AskedProof | undefined;

  constructor(keys: ChapKeys, names: ChapNames) {
    this.#keys = keys;
    this.#names = names;
  }

  /** The fault, once there is nothing left to tell the host. The connection must then close. */
  get refusal(): string | undefined {
    return this.#outgoing === undefined ? this.fault : undefined;
  }

  /** Takes a message from the host. If it is wrong, the next message for the host is a Failure1. */
  take(message: Buffer, nowNs: number): void {
    this.startedNs = Math.min(this.startedNs, nowNs);
    if (this.fault !== undefined) {
      this.#outgoing = undefined;
      return;
    }
    try {
      this.#advance(message);
    } catch (error) {
      if (!(error instanceof ChapError)) throw error;
      this.#fail(error);
    }
  }

  /** The next message for the host, which has room for `maxBytes`. */
  give(maxBytes: number): Buffer {
    if (this.#outgoing === undefined) {
      this.#fail(new ChapError(Explanation.sequence, 'asked for a message out of turn'));
    } else if (this.#outgoing.length > maxBytes) {
      this.#fail(new ChapError(Explanation.payload, `left only ${maxBytes} bytes for a message`));
    }
    const message = this.#outgoing ?? Buffer.alloc(0);
    this.#outgoing = undefined;
    if (this.fault === undefined && this.#expected === undefined) this.#pass();
    return message;
  }

  #advance(message: Buffer): void {
    const { kind, transaction } = headerOf(message);
    if (this.#outgoing !== undefined) throw new ChapError(Explanation.sequence, 'sent a message out of turn');
    if (kind === MessageKind.failure2) {
      const distrusts = explanationOf(message) === Explanation.failed;
      this.fault = distrusts ? "did not accept the controller's key" : `gave up, for reason ${explanationOf(message)}`;
    } else if (kind === MessageKind.negotiate && this.#expected === undefined) {
      this.#id = transaction;
      this.#challenge(message);
    } else {
      expectMessage(message, this.#expected, this.#id);
      if (this.#asked === undefined) this.#pass();
      else this.#verify(message, this.#asked);
    }
  }

  #challenge(negotiate: Buffer): void {
    const { hash, group } = chooseFrom(negotiate);
    const challenge = newChallenge(hash);
    const exchange = new DhExchange(group);
    this.#asked = { hash, challenge, exchange };
    this.#outgoing = encodeChallenge(this.#id, { hash, group, challenge, publicValue: exchange.publicValue });
    this.#expected = MessageKind.reply;
  }

  #verify(message: Buffer, { hash, challenge, exchange }: AskedProof): void {
    this.#asked = undefined;
    const { host, controller } = this.#keys;
    const { hostNqn, subsystemNqn } = this.#names;
    const reply = decodeReply(message, hash);
    const sharedSecret = exchange.sharedSecret(reply.publicValue);
    if (sharedSecret === undefined) throw badPublicValue();
    const transaction = { id: this.#id, hash, sharedSecret, hostNqn, subsystemNqn };
    if (!sameProof(reply.proof, prove('host', host.keyFor(hostNqn), challenge, transaction))) {
      throw new ChapError(Explanation.failed, "did not prove that it has the host's key");
    }
    let proof: Buffer | undefined;
    if (reply.challenge !== undefined) {
      if (reply.challenge.value.equals(challenge.value)) {
        throw new ChapError(Explanation.failed, "sent the controller's own challenge back");
      }
      if (controller === undefined) {
        throw new ChapError(
          Explanation.failed,
          'asked the controller to prove itself, which takes --controller-secret-file',
        );
      }
      proof = prove('controller', controller.keyFor(subsystemNqn), reply.challenge, transaction);
    }
    this.#outgoing = encodeSuccess1(this.#id, hash, proof);
    this.#expected = proof === undefined ? undefined : MessageKind.success2;
  }

  #pass(): void {
    this.passed = true;
    this.startedNs = Infinity;
    this.#expected = undefined;
  }

  #fail({ explanation, message }: ChapError): void {
    this.fault ??= message;
    this.#outgoing = encodeFailure(MessageKind.failure1, this.#id, explanation);
  }
}
