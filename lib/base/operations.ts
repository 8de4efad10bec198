// What each operation is. native/queue/operations.h mirrors the numbers.
//
// Code that treats the operations differently either asks one of the questions below, or has a `switch` that ends in
// `unhandled`, or a table from `byOp`. A new operation then fails to compile wherever it needs a decision. A comparison
// with one operation would let it pass unseen.

export const Op = { read: 0, write: 1, flush: 2, trim: 3, writeZeroes: 4 } as const;
export type OpName = keyof typeof Op;
export type Op = (typeof Op)[OpName];

/** Indexed by `Op`. */
export const OP_NAMES = Object.keys(Op) as readonly OpName[];

/** A column that holds an operation for each slot. */
export type OpColumn = Int32Array & { [slot: number]: Op };

/** An array that is indexed by `Op`. */
export function byOp<T>(values: Readonly<Record<OpName, T>>): readonly T[] {
  return OP_NAMES.map((name) => values[name]);
}

/** The last case of a `switch` over operations. It compiles only if the other cases cover them all. */
export function unhandled(op: never): never {
  throw new Error(`there is no operation ${op}`);
}

/** The system call that `node:fs` would name in the error of each operation. */
export const SYSCALLS = byOp({
  read: 'read',
  write: 'write',
  flush: 'fdatasync',
  trim: 'fallocate',
  writeZeroes: 'fallocate',
});

/** The operations that have a buffer. */
export type DataOp = typeof Op.read | typeof Op.write;

/**
 * A set of operations, with a bit for each. A test of one bit is small enough that V8 always inlines it, where a `switch`
 * would use up the inlining budget of a hot caller.
 */
function setOf(members: Readonly<Record<OpName, boolean>>): number {
  return byOp(members).reduce((bits, isMember, op) => (isMember ? bits | (1 << op) : bits), 0);
}

const MOVES_DATA = setOf({ read: true, write: true, flush: false, trim: false, writeZeroes: false });
const FILLS_BUFFER = setOf({ read: true, write: false, flush: false, trim: false, writeZeroes: false });
const IS_FLUSH = setOf({ read: false, write: false, flush: true, trim: false, writeZeroes: false });
const CHANGES_DATA = setOf({ read: false, write: true, flush: false, trim: true, writeZeroes: true });
const HAS_RANGE = setOf({ read: true, write: true, flush: false, trim: true, writeZeroes: true });
const STORES_BYTES = setOf({ read: false, write: true, flush: false, trim: false, writeZeroes: true });

/** Whether an operation moves data to or from a buffer. */
export function movesData(op: Op): op is DataOp {
  return (MOVES_DATA & (1 << op)) !== 0;
}

/** Whether an operation brings data from the target. It may then stop short at the target's end. */
export function fillsBuffer(op: Op): boolean {
  return (FILLS_BUFFER & (1 << op)) !== 0;
}

/** Whether an operation puts earlier changes on the medium, and so must wait for them. */
export function isFlush(op: Op): boolean {
  return (IS_FLUSH & (1 << op)) !== 0;
}

/** Whether an operation changes what the target holds, so that its order among others matters and a flush covers it. */
export function changesData(op: Op): boolean {
  return (CHANGES_DATA & (1 << op)) !== 0;
}

/** Whether an operation has a position and a length. If it has, its result is the number of bytes that it covered. */
export function hasRange(op: Op): boolean {
  return (HAS_RANGE & (1 << op)) !== 0;
}

/** Whether an operation stores bytes. It may then be durable, grow a file, and leave dirty pages in the page cache. */
export function storesBytes(op: Op): boolean {
  return (STORES_BYTES & (1 << op)) !== 0;
}
