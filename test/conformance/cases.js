// What every backend must do under every policy. It needs no test runner, so the guest runs it too.
// A subject is { target, options, runs }: a writable target of at least 8 MiB, options for open(), and how many random
// sequences to run. A case that is not `readsBack` also holds for a target that keeps no data.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { open } from 'qpair';
import { Dice } from '../soak/dice.js';
import { assertSameBytes, noise, runSequence, SPAN_BYTES, sequences } from './model.js';
import { shareSpan } from './sharing.js';

const MiB = 1 << 20;
export const conformanceCases = [];

function define(name, { depth = 16, readsBack = true }, body) {
  const run = async (subject) => {
    const disk = await open(subject.target, { write: true, depth, ...subject.options });
    try {
      await body(disk, subject);
      const { inFlight, waiting } = disk.stats();
      assert.deepEqual({ inFlight, waiting }, { inFlight: 0, waiting: 0 });
    } finally {
      await disk.close();
    }
  };
  conformanceCases.push({ name, readsBack, run });
}

function filled(disk, seed, length) {
  const buffer = disk.allocate(length);
  buffer.set(noise(seed, length));
  return buffer;
}

define('random sequences agree with a model', { depth: 4 }, async (disk, { runs = 20 }) => {
  const model = noise('model', SPAN_BYTES);
  await disk.write(model, 0);
  // Each sequence starts from what the last one left, so a failure is reported as found and not shrunk.
  const property = fc.asyncProperty(sequences, (steps) => runSequence(disk, model, steps));
  await fc.assert(property, { seed: 20261221, numRuns: runs, endOnFailure: true });
});

define(
  'streams, writes, trims and preallocations that meet agree with a model',
  { depth: 4 },
  async (disk, subject) => {
    const { size, resizable } = disk.info;
    const { target, options, runs = 20 } = subject;
    // A block device admits one writer, and a second sim: would be another drive.
    const second = resizable ? await open(target, { write: true, ...options }) : undefined;
    try {
      for (let seed = 0; seed < runs / 2; seed++) await shareSpan(second ? [disk, second] : [disk], 0, new Dice(seed));
    } finally {
      await second?.close();
      if (resizable) await disk.truncate(size);
    }
  },
);

define('more requests than the depth wait their turn', { depth: 3 }, async (disk) => {
  const { blockSize } = disk.info;
  const data = filled(disk, 'turns', 40 * blockSize);
  const blocksOf = (buffer) =>
    Array.from({ length: 40 }, (_, index) => index * blockSize).map((position) => ({
      buffer: buffer.subarray(position, position + blockSize),
      position,
    }));
  const writes = disk.writeMany(blocksOf(data));
  assert.equal(disk.stats().waiting, 40 - disk.info.depth);
  assert.deepEqual(await writes, Array(40).fill(blockSize));
  const back = disk.allocate(data.length);
  await disk.readMany(blocksOf(back));
  assertSameBytes(back, data, 'the blocks');
});

define('a large transfer arrives whole, with and without a copy', {}, async (disk) => {
  const data = filled(disk, 'large', 4 * MiB + disk.info.blockSize);
  assert.equal(await disk.write(data, MiB), data.length);
  assert.equal(disk.stats().copies, 0);
  const copied = Buffer.alloc(data.length - 10);
  assert.equal(await disk.read(copied, MiB + 7), copied.length);
  assertSameBytes(copied, data.subarray(7, -3), 'the copy');
  assert.equal(disk.stats().copies, 1);
  const back = disk.allocate(data.length);
  assert.equal(disk.readSync(back, MiB), data.length);
  assertSameBytes(back, data, 'the direct read');
});

define('a vector of any buffers is one request', {}, async (disk) => {
  const { blockSize } = disk.info;
  const vectorOf = (...lengths) =>
    lengths.map((length, index) => (index % 2 === 1 ? disk.allocate(length) : new Uint8Array(length + 1).subarray(1)));
  const written = vectorOf(0, 1, 99, MiB + 4096, 0, 3 * blockSize - 100);
  for (const [index, buffer] of written.entries()) buffer.set(noise(index, buffer.length));
  const data = Buffer.concat(written);
  assert.equal(await disk.writev(written, blockSize), data.length);
  const back = vectorOf(7, 4096, 0, MiB, data.length - MiB - 4096 - 17);
  assert.equal(await disk.readv(back, blockSize + 3), data.length - 10);
  assertSameBytes(Buffer.concat(back), data.subarray(3, -7), 'the vector');
  const { reads, writes, bytesRead, bytesWritten } = disk.stats();
  assert.deepEqual([reads, writes, bytesRead, bytesWritten], [1, 1, data.length - 10, data.length]);
  const whole = disk.allocate(data.length);
  await disk.read(whole, blockSize);
  assertSameBytes(whole, data, 'a plain read');
});

define('a vector moves nothing if empty, and less only at the end', { readsBack: false }, async (disk) => {
  const { size, blockSize } = disk.info;
  for (const vector of [[], [new Uint8Array(0), Buffer.alloc(0)]]) {
    assert.deepEqual([await disk.readv(vector, 0), await disk.writev(vector, 0)], [0, 0]);
  }
  const vector = [Buffer.alloc(3), disk.allocate(2 * blockSize), Buffer.alloc(blockSize)];
  assert.equal(await disk.readv(vector, size - blockSize), blockSize);
  assert.equal(await disk.readv(vector, size - 2), 2);
  assert.equal(await disk.readv(vector, size), 0);
});

define('zeroes replace their range, and nothing beside it', {}, async (disk) => {
  const { blockSize } = disk.info;
  const expected = filled(disk, 'zeroes', 2 * MiB + 3 * blockSize);
  await disk.write(expected, 0);
  const length = expected.length - 2 * blockSize;
  assert.equal(await disk.writeZeroes(blockSize, length), undefined);
  const { writes, trims, bytesWritten } = disk.stats();
  assert.deepEqual({ writes, trims, bytesWritten }, { writes: 2, trims: 0, bytesWritten: expected.length + length });
  const back = disk.allocate(expected.length).fill(1);
  await disk.read(back, 0);
  assertSameBytes(back, expected.fill(0, blockSize, blockSize + length), 'the range and its neighbours');
});

define('a durable writeMany() writes and counts each record', { depth: 4 }, async (disk) => {
  const { blockSize } = disk.info;
  const expected = filled(disk, 'log', 32 * blockSize);
  await disk.write(expected, 0);
  // Some records are adjacent, some have gaps, and some are out of order.
  const records = [0, 2, 4, 9, 11, 20, 18, 30, 25].map((block, index) => {
    const length = (index < 4 ? 2 : 1) * blockSize;
    return { buffer: index % 2 ? noise(index, length) : filled(disk, index, length), position: block * blockSize };
  });
  const lengths = records.map(({ buffer }) => buffer.length);
  assert.deepEqual(await disk.writeMany(records, { durable: true }), lengths);
  const { writes, bytesWritten } = disk.stats();
  assert.deepEqual({ writes, bytesWritten }, { writes: 1 + records.length, bytesWritten: (32 + 13) * blockSize });
  for (const { buffer, position } of records) expected.set(buffer, position);
  const back = disk.allocate(expected.length);
  await disk.read(back, 0);
  assertSameBytes(back, expected, 'the log');
});

define('positions past 2^32, or the last block, are not confused with others', {}, async (disk) => {
  const { size, resizable, blockSize } = disk.info;
  const far = resizable || size > 2 ** 32 + blockSize ? 2 ** 32 : size - blockSize;
  const [near, distant] = ['near', 'far'].map((seed) => filled(disk, seed, blockSize));
  await disk.write(near, 0);
  await disk.write(distant, BigInt(far));
  const back = disk.allocate(blockSize);
  await disk.read(back, far);
  assertSameBytes(back, distant, 'the far block');
  await disk.read(back, 0n);
  assertSameBytes(back, near, 'the first block');
  if (resizable) await disk.truncate(size);
});

define('a read at the end gives the bytes that exist', { readsBack: false }, async (disk) => {
  const { size, blockSize } = disk.info;
  const buffer = disk.allocate(4 * blockSize);
  assert.equal(await disk.read(buffer, size - blockSize), blockSize);
  assert.equal(await disk.read(buffer, size - 5), 5);
  assert.equal(await disk.read(buffer, size), 0);
  assert.equal(disk.readSync(buffer, size + MiB), 0);
});

define('a refused request harms no other', { readsBack: false }, async (disk) => {
  const { size, blockSize, direct, resizable } = disk.info;
  const buffer = disk.allocate(blockSize);
  const good = disk.read(disk.allocate(blockSize), 0);
  await assert.rejects(disk.read(buffer, -1), { code: 'ERR_QPAIR_INVALID', message: /-1/ });
  if (direct) await assert.rejects(disk.write(buffer, 100), { code: 'ERR_QPAIR_UNALIGNED', message: /position 100/ });
  if (!resizable) await assert.rejects(disk.write(buffer, size), { code: 'ENOSPC' });
  assert.equal(await good, blockSize);
});

define('a vector or zeroes that do not fit the blocks are refused', { readsBack: false }, async (disk) => {
  const { size, blockSize, direct, resizable } = disk.info;
  const unaligned = { code: 'ERR_QPAIR_UNALIGNED' };
  const block = [Buffer.alloc(100), Buffer.alloc(blockSize - 100)];
  if (direct) {
    await assert.rejects(disk.writev(block, 100), unaligned);
    await assert.rejects(disk.writev([disk.allocate(blockSize), Buffer.alloc(1)], 0), unaligned);
  }
  if (direct && !resizable) {
    await assert.rejects(disk.writeZeroes(100, blockSize), unaligned);
    await assert.rejects(disk.writeZeroes(0, blockSize + 1), unaligned);
  }
  if (!resizable) {
    await assert.rejects(disk.writev([...block, ...block], size - blockSize), { code: 'ENOSPC' });
    await assert.rejects(disk.writeZeroes(size - blockSize, 2 * blockSize), { code: 'ENOSPC' });
  }
  assert.equal(await disk.writev(block, 0), blockSize);
  await disk.writeZeroes(0, blockSize);
  assert.equal(disk.stats().writes, 2);
});

define('an aborted request rejects, and the disk goes on', { depth: 2, readsBack: false }, async (disk) => {
  const controller = new AbortController();
  const reads = Array.from({ length: 6 }, () => disk.read(disk.allocate(4096), 0, { signal: controller.signal }));
  controller.abort();
  for (const { reason } of await Promise.allSettled(reads)) assert.equal(reason.code, 'ERR_QPAIR_ABORTED');
  assert.equal(await disk.read(disk.allocate(4096), 0), 4096);
  await disk.close();
});

define('close waits for every request, and refuses later ones', { depth: 4, readsBack: false }, async (disk) => {
  let settled = 0;
  const buffer = disk.allocate(4096);
  for (let index = 0; index < 20; index++) disk.write(buffer, index * 4096).then(() => settled++);
  disk.flush().then(() => settled++);
  const closing = disk.close();
  await assert.rejects(disk.read(buffer, 0), { code: 'ERR_QPAIR_CLOSED' });
  await closing;
  assert.equal(settled, 21);
  const { writes, flushes, bytesWritten } = disk.stats();
  assert.deepEqual({ writes, flushes, bytesWritten }, { writes: 20, flushes: 1, bytesWritten: 20 * 4096 });
});
