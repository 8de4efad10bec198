// The add-on trusts nothing from JavaScript. These tests reach past the library's own checks.
import { constants } from 'node:os';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Serving } from '#lib/backends/file/calls.js';
import { FILE, NativeQueue } from '#lib/backends/native-queue.js';
import { addon } from '#lib/base/addon.js';
import { Op } from '#lib/base/operations.js';
import { Flag, Wait, WaitMode } from '#lib/base/request.js';
import { nowNs } from '#lib/base/system.js';
import { BLOCK_BYTES, CallKind, Field } from '#lib/fs/queue/call.js';
import { noise } from '../conformance/model.js';
import { newFile } from '../support/files.js';

const native = addon();
const DEPTH = 8;
// Read-only, so that the wildest request changes nothing.
const file = await native.openFileLater(newFile(noise(1, 65536)), false, false, true);

function fileQueue(serving) {
  const handle = native.openFileQueue(DEPTH, DEPTH, 0, 0, DEPTH);
  // With two tags, some requests are held back.
  native.adoptFile(handle, file, serving, false, false, 0, 1, 2, 12);
  return handle;
}

const QUEUES = {
  null: () => native.openNull(DEPTH),
  ...Object.fromEntries(Object.entries(Serving).map(([name, serving]) => [name, () => fileQueue(serving)])),
};

function readOnce(queue, fields) {
  const request = {
    ops: Op.read,
    positions: 0,
    lengths: 512,
    offsets: 0,
    flags: 0,
    files: file,
    submissions: 0,
    ...fields,
  };
  for (const [column, value] of Object.entries(request)) queue.table[column][0] = value;
  const wait = Object.assign(new Wait(), { mode: WaitMode.sleep });
  for (let submit = 1; queue.enter(submit, wait) === 0; ) submit = 0;
  return queue.table.results[0];
}

test.each(Object.keys(QUEUES))('the %s queue refuses memory that is outside an arena', (kind) => {
  const queue = new NativeQueue(QUEUES[kind](), DEPTH);
  const arena = new native.Arena(4096);
  const { EFAULT, EINVAL } = constants.errno;
  expect(readOnce(queue, { arenas: arena.id, offsets: 3584 })).toBe(512);
  expect(readOnce(queue, { arenas: arena.id, offsets: 3585 })).toBe(-EFAULT);
  expect(readOnce(queue, { arenas: arena.id, lengths: -1 })).toBe(-EINVAL);
  expect(readOnce(queue, { arenas: arena.id, positions: NaN })).toBe(-EINVAL);
  expect(readOnce(queue, { arenas: 4000 })).toBe(-EFAULT);
  arena.close();
  expect(readOnce(queue, { arenas: arena.id })).toBe(-EFAULT);
  queue.close();
  expect(() => queue.enter(0, new Wait())).toThrow(/closed/);
});

test.each(Object.keys(QUEUES))('the %s queue lists only real slots, whatever its table holds', (kind) => {
  const word = fc.oneof({ arbitrary: fc.nat(DEPTH), weight: 4 }, fc.nat(8192), fc.integer());
  const column = fc.array(word, { minLength: DEPTH, maxLength: DEPTH });
  const names = ['positions', 'lengths', 'arenas', 'offsets', 'ops', 'flags', 'marks', 'submissions'];
  const turn = fc.tuple(
    fc.record(Object.fromEntries(names.map((name) => [name, column]))),
    fc.oneof(word, fc.double()),
  );
  const arenas = [new native.Arena(4096), new native.Arena(8192)];
  const queue = new NativeQueue(QUEUES[kind](), DEPTH);
  const property = fc.property(turn, ([columns, number]) => {
    for (const name of names) queue.table[name].set(columns[name]);
    queue.table.files.set(columns.offsets.map((word) => (word % 4 === 3 ? word : file)));
    queue.table.header[FILE] = columns.flags[0] % 2 === 0 ? file : number;
    const wait = { mode: number, loud: number, count: number, untilNs: nowNs() + 20_000 };
    queue.arm(wait);
    const slots = [...queue.table.completions.subarray(0, queue.enter(number, wait))];
    expect(slots.filter((slot) => slot < 0 || slot >= DEPTH)).toEqual([]);
  });
  fc.assert(property, { seed: 7, numRuns: 1000 });
  queue.close();
  for (const arena of arenas) arena.close();
});

test('a file with a request in flight can be neither closed nor moved, and no other queue serves it', async () => {
  const [other, queue] = [0, 1].map(() => new NativeQueue(fileQueue(Serving.threads), DEPTH));
  const arena = new native.Arena(4096);
  expect(readOnce(other, { arenas: arena.id })).toBe(-constants.errno.EBADF);
  expect(readOnce(queue, { arenas: arena.id })).toBe(512);
  // A look may find the request over already, and then it is sent again.
  while (queue.enter(1, new Wait()) > 0);
  expect(() => native.closeFile(file, false)).toThrow(/in flight/);
  expect(() => fileQueue(Serving.ring)).toThrow(/in flight/);
  await Promise.all([queue.close(), other.close()]);
  arena.close();
});

test('a call is checked, whatever its block holds', () => {
  const arena = new native.Arena(4096);
  const fields = new Float64Array(arena.view(0, 4096, 0));
  const queue = new NativeQueue(fileQueue(Serving.ring), DEPTH);
  const resultOf = (values, lengths = 4096) => {
    fields.fill(0);
    for (const [name, value] of Object.entries(values)) fields[Field[name]] = value;
    return readOnce(queue, { arenas: arena.id, flags: Flag.call, lengths });
  };
  const { EBADF, EINVAL, ENOENT } = constants.errno;
  expect(resultOf({ kind: CallKind.stat, file })).toBe(0);
  expect(resultOf({ kind: CallKind.open })).toBe(-ENOENT);
  expect(resultOf({ kind: CallKind.stat, file }, BLOCK_BYTES - 1)).toBe(-EINVAL);
  expect(resultOf({ kind: CallKind.open, pathBytes: 4096 - BLOCK_BYTES + 1 })).toBe(-EINVAL);
  expect(resultOf({ kind: CallKind.close, file: 4000 })).toBe(-EBADF);
  for (const name of ['kind', 'flags', 'mode', 'pathBytes', 'sizeBytes']) {
    for (const value of [-1, Number.NaN, Infinity, 2 ** 60]) expect(resultOf({ [name]: value }), name).toBe(-EINVAL);
  }
  expect(readOnce(queue, { ops: Op.flush, flags: Flag.call })).toBe(-EINVAL);
  queue.close();
  arena.close();
});

test('a list of copies runs in order, and leaves out those that are out of bounds', () => {
  const arena = new native.Arena(4096);
  const { id } = arena;
  const memory = Buffer.from(arena.view(0, 4096, 0)).fill('abcd');
  const copies = [
    [id, 4, id, 1, 3],
    [id, 4095, id, 0, 2],
    [id, 0, id, -1, 2],
    [id, 0, 4000, 0, 2],
    [-1, 0, id, 0, 2],
    [id, 5, -1, 0, 1],
  ];
  const list = Int32Array.from(copies.flat());
  expect(native.copyBetweenArenas(list, copies.length)).toBe(false);
  expect(copies.map((_, index) => list[5 * index + 4])).toEqual([3, -1, -1, -1, -1, 1]);
  expect(memory.toString('latin1', 0, 8)).toBe('abcdb\0dd');
  arena.close();
});

test('wrong arguments throw', () => {
  const arena = new native.Arena(4096);
  const bytes = new Uint8Array(16);
  for (const call of [
    () => new native.Arena(0),
    () => new native.Arena('4096'),
    () => arena.view(4090, 7, 0),
    () => native.Arena.prototype.view.call({}, 0, 1, 0),
    () => native.copyToArena(arena.id, 0, bytes, 1, 16),
    () => native.copyFromArena(arena.id, 4095, bytes, 0, 2),
    () => native.copyFromArena(arena.id, 0, {}, 0, 0),
    () => native.copyBetweenArenas(new Int32Array(9), 2),
    () => native.copyBetweenArenas(bytes, 0),
    () => native.detach(bytes),
    () => native.openNull(4097),
    () => native.openFileQueue(8, 4, 1, 0, 4),
    () => native.openFileQueue(0, 4, 0, 0, 4),
    () => native.openFileNow(5, false, false),
    () => native.adoptFile(native.openNull(1), file, 0, false, false, 0, 1, 2, 12),
    () => native.adoptFile(native.openFileQueue(1, 1, 0, 0, 1), 4000, 0, false, false, 0, 1, 2, 12),
    () => native.readFileFacts(file, bytes),
    () => native.readFileCounts(file, bytes),
    () => native.closeFile(4000, false),
    () => native.takeFallbacks(arena),
    () => native.sweepRings(arena),
    () => native.setAffinity([1e6]),
    () => native.claimDevice(5),
    () => new native.Waker(),
  ]) {
    expect(call, String(call)).toThrow();
  }
});
