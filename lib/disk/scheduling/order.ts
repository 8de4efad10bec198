import type { Device } from '../../backends/backend.js';
import { Op, storesBytes } from '../../base/operations.js';
import type { Call } from './call.js';

/**
 * The page cache holds a file in folios of up to this size. If one is dirtied during a direct write to another part of
 * it, the kernel cannot drop it: it then serves stale bytes, and fails the next flush.
 */
const FOLIO_BYTES = 2 << 20;
/** The target may be served by the very event loop that has stopped. */
const EXIT_PATIENCE_MS = 5000;

/** What the order needs of a disk's scheduler. */
export interface OrderedDisk {
  readonly direct: boolean;
  readonly writable: boolean;
  /** A size that the target really has. */
  writtenBytes: number;
  /** Its writes and trims that are not over. */
  changes(): Iterable<Call>;
  /** Serves its queue for a moment, blocking the thread. */
  look(): void;
}

/** A write stream that has taken bytes, from `from` up to `to`, and has made no request of them yet. */
export interface HoldingStream {
  readonly member: OrderedDisk;
  readonly from: number;
  readonly to: number;
  writeOut(): void;
}

function overlap(first: Call, second: Call, unitBytes: number): boolean {
  const start = Math.max(first.position, second.position);
  return start - (start % unitBytes) < Math.min(first.position + first.length, second.position + second.length);
}

function conflict(first: Call, firstMember: OrderedDisk, second: Call, secondMember: OrderedDisk): boolean {
  const mixed = (firstMember.direct && !first.cached) !== (secondMember.direct && !second.cached);
  return overlap(first, second, mixed && storesBytes(first.op) && storesBytes(second.op) ? FOLIO_BYTES : 1);
}

const byIdentity = new Map<string, WriteOrder>();
const busyOrders = new Set<WriteOrder>();
let watchingExit = false;

/** No promise or event can report a failure any more, so the exit status does. */
function finishAll(): void {
  for (const order of busyOrders) {
    const cause = order.finishAtExit();
    if (cause === undefined) continue;
    process.stderr.write(`qpair: a stream's last bytes were lost at exit (${cause}); await close() before exiting\n`);
    process.exitCode ||= 1;
  }
}

/**
 * Orders the requests of write streams against all others on one file or device, for every disk of this thread.
 *
 * A stream calls back before its bytes are written, so a later request on those bytes must come after them. And it
 * writes parts of blocks, which must not run beside a write to the rest of the block. Nor may a buffered disk's write
 * run beside a direct disk's, where they meet in the page cache. A request only ever waits for earlier ones, so there
 * can be no cycle. Where none of this can happen, requests pay only for a look at `busy`.
 */
export class WriteOrder {
  busy = false;
  readonly members = new Set<OrderedDisk>();

  readonly #identity: string | undefined;
  /** Whether it has both direct and buffered disks that may write. */
  #mixed = false;
  readonly #holders = new Set<HoldingStream>();
  /** The streams' requests that are not over. */
  readonly #calls = new Map<Call, OrderedDisk>();

  private constructor(identity: string | undefined) {
    this.#identity = identity;
  }

  static join({ inode }: Device, member: OrderedDisk): WriteOrder {
    const order = (inode && byIdentity.get(inode.identity)) ?? new WriteOrder(inode?.identity);
    if (inode !== undefined) byIdentity.set(inode.identity, order);
    order.members.add(member);
    order.#countMembers();
    return order;
  }

  leave(member: OrderedDisk): void {
    this.members.delete(member);
    this.#countMembers();
    if (this.members.size === 0 && this.#identity !== undefined) byIdentity.delete(this.#identity);
  }

  hold(holder: HoldingStream): void {
    this.#holders.add(holder);
    this.#update();
  }

  release(holder: HoldingStream): void {
    this.#holders.delete(holder);
    this.#update();
  }

  /** Has the streams of one disk, or of all, make requests of the bytes that they hold. */
  writeOut(member?: OrderedDisk): void {
    for (const holder of this.#holders) if (member === undefined || holder.member === member) holder.writeOut();
  }

  /** Has the streams write out what a new request must follow, and returns the requests that it must wait for. */
  admit(call: Call, member: OrderedDisk): Set<Call> {
    if (call.op === Op.flush) {
      // The scheduler keeps a flush behind the writes of its own disk.
      this.writeOut(member);
      return new Set();
    }
    if (call.op === Op.read && call.position + call.length > member.writtenBytes) {
      // Where the read ends depends on all the bytes after it.
      this.writeOutRange(call.position, Infinity);
      return new Set([...this.#calls.keys()].filter(({ position, length }) => position + length > call.position));
    }
    this.writeOutRange(call.position, call.position + call.length);
    const rivals = this.#mixed && storesBytes(call.op) ? [...this.members] : [];
    return this.#conflicts(
      call,
      member,
      rivals.filter(({ direct }) => direct !== member.direct),
    );
  }

  writeOutRange(from: number, to: number, except?: HoldingStream): void {
    for (const holder of this.#holders)
      if (holder !== except && holder.from < to && from < holder.to) holder.writeOut();
  }

  /** Enters a stream's request, and returns those that it must wait for. `partial` says that it shares a block. */
  enter(call: Call, member: OrderedDisk, partial: boolean): Set<Call> {
    const earlier = this.#conflicts(call, member, partial || this.#mixed ? this.members : []);
    this.#calls.set(call, member);
    this.#update();
    call.whenOver(() => {
      this.#calls.delete(call);
      this.#update();
    });
    return earlier;
  }

  /** Resolves once all that the streams have taken so far is written, or has failed. */
  finish(): Promise<unknown> {
    this.writeOut();
    return Promise.all([...this.#calls.keys()].map((call) => new Promise<void>((resolve) => call.whenOver(resolve))));
  }

  /** As `finish`, but it blocks the thread. */
  finishSync(): void {
    this.writeOut();
    while (this.#calls.size > 0) this.look();
  }

  /** As `finishSync`, but it gives up on a target that does not answer. Returns why bytes were lost, if any were. */
  finishAtExit(): string | undefined {
    let cause: string | undefined;
    let giveUpMs = performance.now() + EXIT_PATIENCE_MS;
    this.writeOut();
    for (const call of this.#calls.keys()) {
      call.whenOver(() => {
        cause ??= call.error?.message;
        giveUpMs = performance.now() + EXIT_PATIENCE_MS;
      });
    }
    while (this.#calls.size > 0 && performance.now() < giveUpMs) this.look();
    return this.#calls.size > 0 ? `the target gave no answer for ${EXIT_PATIENCE_MS} ms` : cause;
  }

  /** A disk has cut the file, so none may count on more of it. */
  truncated(sizeBytes: number): void {
    for (const member of this.members) member.writtenBytes = Math.min(member.writtenBytes, sizeBytes);
  }

  /** Serves every disk for a moment, as the event loop would if it were not blocked. */
  look(): void {
    for (const member of this.members) member.look();
  }

  /** The streams' requests that conflict with a call, and any other writes and trims of `rivals` that do. */
  #conflicts(call: Call, member: OrderedDisk, rivals: Iterable<OrderedDisk>): Set<Call> {
    const earlier = new Set<Call>();
    for (const [other, owner] of this.#calls) if (conflict(other, owner, call, member)) earlier.add(other);
    for (const rival of rivals) {
      for (const change of rival.changes()) if (conflict(change, rival, call, member)) earlier.add(change);
    }
    return earlier;
  }

  #countMembers(): void {
    const writers = [...this.members].filter(({ writable }) => writable);
    this.#mixed = writers.some(({ direct }) => direct !== writers[0].direct);
    this.#update();
  }

  #update(): void {
    this.busy = this.#mixed || this.#holders.size + this.#calls.size > 0;
    if (this.busy) busyOrders.add(this);
    else busyOrders.delete(this);
    if (!this.busy || watchingExit) return;
    process.on('exit', finishAll);
    watchingExit = true;
  }
}
