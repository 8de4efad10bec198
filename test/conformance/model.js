// Random sequences of operations, checked against a plain array of bytes.
import assert from 'node:assert/strict';
import { createCipheriv, createHash } from 'node:crypto';
import fc from 'fast-check';
import { Dice } from '../soak/dice.js';

/** The part of the target that the sequences use. */
export const SPAN_BYTES = 256 << 10;

/** Bytes that differ for each seed and never repeat. */
export function noise(seed, length) {
  const key = createHash('sha256').update(String(seed)).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

export function assertSameBytes(actual, expected, what) {
  if (Buffer.compare(actual, expected) === 0) return;
  const first = expected.findIndex((byte, index) => byte !== actual[index]);
  assert.fail(`${what}: ${actual.length} bytes for ${expected.length}, which first differ at ${first}`);
}

const MEMORIES = ['allocated', 'allocated', 'part', 'misaligned', 'foreign'];

const access = fc.record({
  kind: fc.constantFrom('read', 'read', 'write', 'write', 'unaligned', 'flush', 'trim', 'zeroes'),
  start: fc.nat(SPAN_BYTES - 1),
  length: fc.oneof(fc.integer({ min: 1, max: 8192 }), fc.integer({ min: 1, max: 96 << 10 })),
  memory: fc.constantFrom(...MEMORIES),
  vectored: fc.nat(2).map((draw) => draw === 2),
  annotation: fc.constantFrom(undefined, undefined, 'urgent', 'barrier', 'none'),
  durable: fc.nat(15).map((draw) => draw === 15),
  bigint: fc.boolean(),
  seed: fc.nat(),
});

/** Each step is a group of requests that are in flight together, through one of the three interfaces. */
export const sequences = fc.array(
  fc.record({
    api: fc.constantFrom('promise', 'sync', 'batch'),
    group: fc.array(access, { minLength: 1, maxLength: 8 }),
  }),
  { minLength: 3, maxLength: 8 },
);

function bufferFor(disk, memory, length) {
  if (memory === 'foreign') return new Uint8Array(length + 3).subarray(3);
  const offset = { allocated: 0, part: 4096, misaligned: 1 }[memory];
  return disk.allocate(offset + length).subarray(offset);
}

/** A copy of `bytes` in up to six buffers, each of any kind of memory. They are cut at bytes, at blocks or at pages. */
function scatter(disk, bytes, dice) {
  const unit = dice.pick([1, disk.info.blockSize, 4096]);
  const cuts = Array.from({ length: dice.below(6) }, () => dice.below(bytes.length / unit) * unit);
  const edges = [0, ...cuts.sort((a, b) => a - b), bytes.length];
  return edges.slice(1).map((end, index) => {
    const part = bytes.subarray(edges[index], end);
    const buffer = bufferFor(disk, part.length === 0 ? 'foreign' : dice.pick(MEMORIES), part.length);
    buffer.set(part);
    return buffer;
  });
}

function unitOf({ blockSize, direct, resizable }, kind, api) {
  if (kind === 'trim') return blockSize;
  return kind === 'unaligned' || !direct || (kind === 'zeroes' && resizable && api !== 'batch') ? 1 : blockSize;
}

/** Only promises have vectors and zeroes. The blocking calls are mixed with those, and a batch uses plain transfers. */
function resolve(disk, api, { kind, start, length, memory, vectored, annotation, durable, bigint, seed }) {
  const unit = unitOf(disk.info, kind, api);
  const from = start - (start % unit);
  const to = Math.min(SPAN_BYTES, from + Math.ceil(length / unit) * unit);
  const op = { unaligned: 'read', zeroes: api === 'batch' ? 'write' : 'zeroes' }[kind] ?? kind;
  const buffer = bufferFor(disk, memory, to - from);
  buffer.set(noise(seed, to - from));
  const isVector = vectored && api !== 'batch' && (op === 'read' || op === 'write');
  const vector = isVector ? scatter(disk, buffer, new Dice(seed)) : undefined;
  const options = { annotation, durable: durable && (op === 'write' || op === 'zeroes') };
  return { op, from, to, position: bigint ? BigInt(from) : from, buffer, vector, options };
}

/** Requests in flight together have no order, so a change may overlap nothing else in its group. */
function withoutRaces(requests) {
  const races = (a, b) =>
    a.op !== 'flush' && b.op !== 'flush' && (a.op !== 'read' || b.op !== 'read') && a.from < b.to && b.from < a.to;
  return requests.filter((request, index) => !requests.slice(0, index).some((earlier) => races(earlier, request)));
}

function byPromise(disk, { op, buffer, vector, position, options }) {
  if (op === 'flush') return disk.flush(options);
  if (op === 'zeroes') return disk.writeZeroes(position, buffer.length, options);
  if (vector) return disk[`${op}v`](vector, position, options);
  return op === 'trim' ? disk.trim(position, buffer.length, options) : disk[op](buffer, position, options);
}

const RUNNERS = {
  promise: (disk, requests) => Promise.all(requests.map((request) => byPromise(disk, request))),
  sync: (disk, requests) =>
    Promise.all(
      requests.map((request) => {
        const { op, buffer, vector, position, options } = request;
        if (op === 'trim' || op === 'zeroes' || vector) return byPromise(disk, request);
        return op === 'flush' ? disk.flushSync(options) : disk[`${op}Sync`](buffer, position, options);
      }),
    ),
  batch(disk, requests) {
    const batch = disk.batch();
    const results = [];
    for (let first = 0; first < requests.length; first += disk.info.depth) {
      requests.slice(first, first + disk.info.depth).forEach(({ op, buffer, position, options }, slot) => {
        if (op === 'flush') batch.flush(slot, options);
        else if (op === 'trim') batch.trim(slot, position, buffer.length, options);
        else batch[op](slot, buffer, position, buffer.length, options);
      });
      while (batch.inFlight > 0) {
        for (const slot of batch.completed.subarray(0, batch.wait())) results[first + slot] = batch.result(slot);
      }
    }
    batch.close();
    return results;
  },
};

/** Runs a sequence on a disk whose first bytes `model` holds, and keeps the two in step. */
export async function runSequence(disk, model, steps) {
  for (const { api, group } of steps) {
    const requests = withoutRaces(group.map((request) => resolve(disk, api, request)));
    const results = await RUNNERS[api](disk, requests);
    for (const [index, { op, from, to, buffer, vector }] of requests.entries()) {
      if (op === 'read' || op === 'write') assert.equal(results[index], to - from);
      const found = vector ? Buffer.concat(vector) : buffer;
      if (op === 'read') assertSameBytes(found, model.subarray(from, to), `${api} read at ${from}`);
      if (op === 'write') model.set(buffer, from);
      if (op === 'zeroes' || (op === 'trim' && disk.info.resizable)) model.fill(0, from, to);
      // A drive may give anything for a trimmed range. The last check shows that nothing around it changed.
      if (op === 'trim' && !disk.info.resizable) await disk.read(model.subarray(from, to), from);
    }
  }
  const whole = Buffer.alloc(SPAN_BYTES);
  assert.equal(await disk.read(whole, 0), SPAN_BYTES);
  assertSameBytes(whole, model, 'the whole span');
}
