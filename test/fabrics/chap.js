// DH-HMAC-CHAP once more, sharing nothing with lib/, for tests that send one message at a time. It has only SHA-256
// and keys with no transform.
import { createHmac, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { COMMAND, command, dataOf, startProxy } from './wire.js';

export const [CHALLENGE, SUCCESS1, FAILURE1] = [0x01, 0x03, 0xf1];
const TRANSACTION = 0x1234;

/** A new key, as `nvme gen-dhchap-key` prints it. */
export function newKey(transform = 0, secret = randomBytes(32)) {
  const crc = Buffer.alloc(4);
  crc.writeUInt32LE(crc32(secret));
  return `DHHC-1:0${transform}:${Buffer.concat([secret, crc]).toString('base64')}:`;
}

const header = (family, id, ...rest) => Buffer.of(family, id, 0, 0, TRANSACTION & 0xff, TRANSACTION >> 8, ...rest);

export function negotiate({ hash = 1, group = 0, channel = 0, protocol = 1 } = {}) {
  const offer = Buffer.alloc(64);
  offer.set([protocol, 0, 1, 1, hash]);
  offer[34] = group;
  return Buffer.concat([header(0, 0, channel, 1), offer]);
}

/** The answer of the host `raw` to a Challenge of the subsystem `test`. */
export function reply(key, challenge, { ownChallenge, publicValue = Buffer.alloc(0), role = 'HostHost' } = {}) {
  const proof = createHmac('sha256', Buffer.from(key.split(':')[2], 'base64').subarray(0, -4))
    .update(Buffer.concat([challenge.subarray(16, 48), challenge.subarray(12, 16), challenge.subarray(4, 6)]))
    .update(role === 'HostHost' ? '\0HostHostraw\0test' : '\0Controllertest\0raw')
    .digest();
  const fixed = header(1, 2, 32, 0, ownChallenge ? 1 : 0, 0, 0, publicValue.length >> 8, 9, 0, 0, 0);
  return Buffer.concat([fixed, proof, ownChallenge ?? Buffer.alloc(32), publicValue]);
}

export const success2 = () => header(1, 4, ...Buffer.alloc(10));

export function send(queue, data) {
  return queue.ask(command({ opcode: 0x7f, nsid: 5, data, dwords: [0xe9010100, data.length] }));
}

export async function receive(queue, length = 4096) {
  const message = dataOf(await queue.ask(command({ opcode: 0x7f, nsid: 6, length, dwords: [0xe9010100, length] })));
  // The response that follows the data.
  await queue.next();
  return message;
}

/** Sends a message, and fetches the target's next. */
export async function exchange(queue, data) {
  await send(queue, data);
  return receive(queue);
}

/** A proxy that leaves only one hash and one group in each Negotiate, and notes the target's choices and its Success1s. */
export async function startChooser(info) {
  const proxy = await startProxy(info);
  proxy.chosen = [];
  proxy.accepted = 0;
  proxy.toTarget = proxy.setupToTarget = (bytes, to) => {
    const message = dataOf(bytes);
    if (bytes[0] === COMMAND && bytes[8] === 0x7f && bytes[12] === 5 && message.readUInt16BE() === 0) {
      negotiate(proxy.offer).copy(message, 8, 8);
    }
    to.write(bytes);
  };
  proxy.toHost = proxy.setupToHost = (bytes, to) => {
    const message = dataOf(bytes);
    const kind = message.length === 4096 && message[0] === 1 ? message[1] : undefined;
    if (kind === CHALLENGE) proxy.chosen.push({ hash: message[8], group: message[9] });
    if (kind === SUCCESS1) proxy.accepted++;
    to.write(bytes);
  };
  return proxy;
}
