import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ProtocolError } from '#lib/fabrics/pdu.js';
import { PduReader } from '#lib/fabrics/reader.js';
import { net } from '#lib/fabrics/sockets.js';
import { C2H_DATA, COMMAND, crc32c, H2C_DATA, pdu, R2T, RESPONSE } from './wire.js';

describe.each(['crc32c', 'portableCrc32c'])('%s', (name) => {
  const crc = (bytes, start = 0, end = bytes.length) => net()[name](bytes, start, end);

  test('gives the values of RFC 3720', () => {
    expect(crc(Buffer.alloc(32)) >>> 0).toBe(0x8a9136aa);
    expect(crc(Buffer.alloc(32, 0xff)) >>> 0).toBe(0x62a8ab43);
    expect(crc(Uint8Array.from({ length: 32 }, (_, index) => index)) >>> 0).toBe(0x46dd794e);
  });

  test('agrees with a bit-by-bit CRC at any alignment and length', () => {
    const property = fc.property(fc.uint8Array({ minLength: 8, maxLength: 300 }), fc.nat(8), (bytes, start) => {
      expect(crc(bytes, start)).toBe(crc32c(bytes.subarray(start)));
    });
    fc.assert(property, { seed: 8 });
  });

  test('refuses a range outside the buffer', () => {
    for (const [start, end] of [
      [0, 9],
      [5, 4],
      [-1, 4],
      [0, 2 ** 40],
    ])
      expect(() => crc(Buffer.alloc(8), start, end)).toThrow();
  });
});

test('the native sockets throw at a wrong call', () => {
  const sockets = new (net().Sockets)();
  const id = sockets.listen('127.0.0.1', 0);
  const bytes = Buffer.alloc(8);
  for (const call of [
    () => sockets.send(id + 1, bytes, 0, 8),
    () => sockets.send(id, bytes, 0, 8, bytes, 0, 9),
    () => sockets.sendParts(id, Int32Array.of(~0, 1, 8), 1, [bytes]),
    () => sockets.sendParts(id, Int32Array.of(~0, -1, 2), 1, [bytes]),
    () => sockets.sendParts(id, Int32Array.of(~1, 0, 8), 1, [bytes]),
    () => sockets.sendParts(id, Int32Array.of(2 ** 31 - 1, 0, 8), 1, []),
    () => sockets.sendParts(id, Int32Array.of(~0, 0, 8), 2, [bytes]),
    () => sockets.sendParts(id, Int32Array.of(~0, 0, 8), 1, ['text']),
    () => sockets.receive(id, 'text', 0, 1),
    () => sockets.ready(new Uint8Array(new ArrayBuffer(17), 1)),
    () => sockets.ready(new Int32Array(0)),
    () => sockets.listen('not numeric', 0),
    () => sockets.listen('127.0.0.1', 65_536),
    () => sockets.startHeartbeat(id + 1, bytes, 0, 8, 1e6),
    () => sockets.descriptor.call({}),
  ]) {
    expect(call).toThrow();
  }
  sockets.close();
  expect(() => sockets.accept(id)).toThrow(/closed/);
});

/** Feeds a stream in pieces of the given sizes, round and round, and returns what came out. */
function read(stream, digests, cuts = [Infinity]) {
  const reader = new PduReader();
  reader.digests = digests;
  const found = [];
  for (let at = 0, turn = 0; at < stream.length; turn++) {
    reader.makeRoom();
    const copied = stream.copy(reader.bytes, reader.end, at, Math.min(at + cuts[turn % cuts.length], stream.length));
    if (copied === 0) throw new Error('the reader has no room');
    at += copied;
    reader.end += copied;
    while (reader.next()) found.push({ type: reader.type, id: reader.uint16(10), data: reader.data().toString('hex') });
  }
  return found;
}

const messages = fc.array(
  fc.oneof(
    fc.record({ type: fc.constantFrom(COMMAND, RESPONSE, R2T), id: fc.nat(0xffff) }),
    fc.record({
      type: fc.constantFrom(COMMAND, H2C_DATA, C2H_DATA),
      id: fc.nat(0xffff),
      data: fc.uint8Array({ minLength: 1, maxLength: 200 }).map((bytes) => Buffer.from(bytes)),
      padding: fc.constantFrom(0, 4, 100),
    }),
  ),
  { minLength: 1, maxLength: 8 },
);
const encode = (list, digests) =>
  Buffer.concat(list.map(({ type, id, ...options }) => pdu(type, { 10: [2, id] }, { ...options, digests })));
const decoded = (list) => list.map(({ type, id, data }) => ({ type, id, data: data?.toString('hex') ?? '' }));

describe('the reader', () => {
  test('finds the same PDUs wherever the stream is cut', () => {
    const cuts = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });
    const property = fc.property(messages, fc.nat(3), cuts, (list, digests, sizes) => {
      expect(read(encode(list, digests), digests, sizes)).toEqual(decoded(list));
    });
    fc.assert(property, { seed: 8, numRuns: 200 });
  });

  test('keeps the largest PDUs whole as its buffer wraps', () => {
    const list = Array.from({ length: 9 }, (_, id) => ({
      type: C2H_DATA,
      id,
      data: randomBytes(131_072),
      padding: 228,
    }));
    expect(read(encode(list, 0), 0, [100_001, 7, 300_000])).toEqual(decoded(list));
  });

  test('with digests, never yields a PDU that a flipped bit has changed', () => {
    const property = fc.property(messages, fc.nat(), fc.nat(7), (list, place, bit) => {
      const stream = encode(
        list.map((message) => ({ ...message, padding: 0 })),
        3,
      );
      stream[place % stream.length] ^= 1 << bit;
      expect(() => read(stream, 3)).toThrow(ProtocolError);
    });
    fc.assert(property, { seed: 8, numRuns: 500 });
  });

  test('refuses an oversized PDU from its first eight bytes', () => {
    const start = pdu(H2C_DATA, {}, { data: Buffer.alloc(131_073) }).subarray(0, 8);
    expect(() => read(start, 0)).toThrow(/past the limit of 131072/);
  });
});
