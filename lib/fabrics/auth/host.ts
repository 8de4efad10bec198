// The host's side of DH-HMAC-CHAP.
import { randomInt } from 'node:crypto';
import { QpairError } from '../../base/errors.js';
import type { Admin } from '../../nvme/admin.js';
import { AdminOp } from '../../nvme/command.js';
import type { Steps } from '../../nvme/steps.js';
import { FabricsOp } from '../connect.js';
import { DhExchange } from './diffie-hellman.js';
import type { ChapKeys } from './key.js';
import {
  badPublicValue,
  ChapError,
  decodeChallenge,
  decodeSuccess1,
  Explanation,
  encodeFailure,
  encodeNegotiate,
  encodeReply,
  encodeSuccess2,
  expectMessage,
  explanationOf,
  headerOf,
  IN_BAND_PROTOCOL,
  MAX_MESSAGE_BYTES,
  MessageKind,
} from './messages.js';
import { type ChapNames, newChallenge, prove, sameProof } from './proof.js';

const SEE_LOG = "see the target's log";
const REFUSALS: Readonly<Record<number, string | undefined>> = {
  [Explanation.protocol]: 'it does not use DH-HMAC-CHAP',
  [Explanation.channel]: 'it requires TLS',
  [Explanation.hash]: 'it takes none of the hashes offered',
  [Explanation.group]: 'it takes none of the Diffie-Hellman groups offered',
  [Explanation.payload]: 'it found a message malformed',
  [Explanation.sequence]: 'it found a message out of turn',
};

export function authenticationError(reason: string, cure: string): QpairError {
  return new QpairError('ERR_QPAIR_AUTHENTICATION', reason, { cure });
}

/** One authentication of one queue, from just after its Connect command. */
export class HostAuthentication {
  readonly #queue: Admin;
  readonly #keys: ChapKeys;
  readonly #names: ChapNames;
  readonly #id = randomInt(0x1_0000);

  constructor(queue: Admin, keys: ChapKeys, names: ChapNames) {
    this.#queue = queue;
    this.#keys = keys;
    this.#names = names;
  }

  /** Returns once the target has accepted the host, and has proved itself if there is a key for that. */
  *run(): Steps<void> {
    try {
      yield* this.#exchange();
    } catch (error) {
      if (!(error instanceof ChapError)) throw error;
      try {
        yield* this.#send(encodeFailure(MessageKind.failure2, this.#id, error.explanation));
      } catch {
        // The message is a courtesy, and a target may close the connection instead of answering it.
      }
      const cure =
        error.explanation === Explanation.failed ? "check controller-secret-file, and the target's address" : SEE_LOG;
      throw authenticationError(`${this.#queue.name} failed authentication: it ${error.message}`, cure);
    }
  }

  *#exchange(): Steps<void> {
    const { host, controller } = this.#keys;
    const { hostNqn, subsystemNqn } = this.#names;
    const id = this.#id;
    yield* this.#send(encodeNegotiate(id));
    const { hash, group, challenge, publicValue } = decodeChallenge(yield* this.#receive(MessageKind.challenge));
    const exchange = new DhExchange(group);
    const sharedSecret = exchange.sharedSecret(publicValue);
    if (sharedSecret === undefined) throw badPublicValue();
    const transaction = { id, hash, sharedSecret, hostNqn, subsystemNqn };
    const proof = prove('host', host.keyFor(hostNqn), challenge, transaction);
    const ours = newChallenge(hash);
    yield* this.#send(encodeReply(id, { proof, challenge: controller && ours, publicValue: exchange.publicValue }));
    const success = yield* this.#receive(MessageKind.success1);
    if (controller === undefined) return;

    const given = decodeSuccess1(success, hash);
    if (
      given === undefined ||
      !sameProof(given, prove('controller', controller.keyFor(subsystemNqn), ours, transaction))
    ) {
      throw new ChapError(Explanation.failed, "did not prove that it has the controller's key");
    }
    yield* this.#send(encodeSuccess2(id));
  }

  *#send(message: Buffer): Steps<void> {
    const status = yield* this.#transfer(FabricsOp.authenticationSend, message);
    if (status !== 0) throw this.#refused(status);
  }

  *#receive(kind: number): Steps<Buffer> {
    const message = Buffer.alloc(MAX_MESSAGE_BYTES);
    const status = yield* this.#transfer(FabricsOp.authenticationReceive, message);
    // When Linux's target lacks the controller's key, it fails the command and may not send its Failure1.
    if (status !== 0) throw kind === MessageKind.success1 ? this.#rejected(Explanation.failed) : this.#refused(status);
    if (headerOf(message).kind === MessageKind.failure1) throw this.#rejected(explanationOf(message));
    expectMessage(message, kind, this.#id);
    return message;
  }

  *#transfer(type: number, data: Buffer): Steps<number> {
    const command = { opcode: AdminOp.fabrics, namespaceId: type, dword10: IN_BAND_PROTOCOL, dword11: data.length };
    return (yield* this.#queue.run(command, data)).status;
  }

  #refused(status: number): QpairError {
    const reason = `${this.#queue.name} refused an authentication command with status 0x${status.toString(16)}`;
    return authenticationError(reason, SEE_LOG);
  }

  #rejected(explanation: number): QpairError {
    const { name } = this.#queue;
    const why = REFUSALS[explanation];
    if (why !== undefined) return authenticationError(`${name} refused to authenticate: ${why}`, SEE_LOG);
    const also = this.#keys.controller === undefined ? '' : ", and that it has a controller's key too";
    return authenticationError(
      `${name} did not accept the key of the host ${this.#names.hostNqn}`,
      `check that secret-file has the key that the target has for this host${also}`,
    );
  }
}
