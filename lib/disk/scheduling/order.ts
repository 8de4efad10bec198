import type { Device } from '../../backends/backend.js';
import { fillsBuffer, isFlush, storesBytes } from '../../base/operations.js';
import { uptimeMs } from '../../base/timers.js';
import type { Call } from './call.js';

/**
 * The page cache holds a file in folios of up to this size. If one is dirtied during a direct write to another part of
 * it, the kernel cannot drop it: it then serves stale bytes, and fails the next flush.
 */
const FOLIO_BYTES = 2 << 20;
/**
 * How long to wait at exit for a stream's write to complete. The wait needs a limit, because the target may be an
 * NVMe/TCP server in this process, whose event loop has stopped.
 */
const EXIT_PATIENCE_MS = 5000;

/** What the order needs of a disk's scheduler. */
export interface OrderedDisk {
  readonly direct: boolean;
  readonly writable: boolean;
  /** The size that the target is known to have reached, not counting bytes that write streams have yet to write. */
  writtenBytes: number;
  /** Its writes and trims that are not over. */
  changes(): Iterable<Call>;
  /** Serves its queue for a moment, blocking the thread. */
  look(): void;
}

/** A write stream that has buffered the bytes from position `from` up to `to`, and has not yet submitted them. */
export interface BufferingStream {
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

const NO_MEMBERS: readonly OrderedDisk[] = [];
// These stand in until a file's first write stream, and stay empty. Most open files never have one.
const NO_STREAMS = new Set<BufferingStream>();
const NO_CALLS = new Map<Call, OrderedDisk>();

const byIdentity = new Map<bigint, WriteOrder>();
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
 * Orders the requests of write streams against all other requests on one file or device, for every disk of this thread.
 *
 * Three cases need ordering. A stream acknowledges a chunk before it is written, so a later request on those bytes must
 * wait for that write. A stream writes partial blocks, which must not run concurrently with a write to the rest of the
 * block. And a buffered write must not run concurrently with a direct write to the same page-cache folio.
 *
 * A request only ever waits for earlier ones, so there can be no deadlock. While none of these cases can arise, `busy`
 * is false, and testing it is all that a request pays.
 */
export class WriteOrder {
  busy = false;
  members = NO_MEMBERS;

  readonly #identity: bigint | undefined;
  /** Whether it has both direct and buffered disks that may write. */
  #mixed = false;
  #streams = NO_STREAMS;
  /** The streams' requests that are not over. */
  #calls = NO_CALLS;

  private constructor(identity: bigint | undefined) {
    this.#identity = identity;
  }

  static join({ inode }: Device, member: OrderedDisk): WriteOrder {
    const order = (inode && byIdentity.get(inode.identity)) ?? new WriteOrder(inode?.identity);
    if (inode !== undefined) byIdentity.set(inode.identity, order);
    order.members = order.members.length === 0 ? [member] : [...order.members, member];
    order.#countMembers();
    return order;
  }

  leave(member: OrderedDisk): void {
    this.members = this.members.length === 1 ? NO_MEMBERS : this.members.filter((other) => other !== member);
    this.#countMembers();
    if (this.members.length === 0 && this.#identity !== undefined) byIdentity.delete(this.#identity);
  }

  hold(stream: BufferingStream): void {
    if (this.#streams === NO_STREAMS) this.#streams = new Set();
    this.#streams.add(stream);
    this.#update();
  }

  release(stream: BufferingStream): void {
    this.#streams.delete(stream);
    this.#update();
  }

  /** Has the streams of one disk, or of all, make requests of the bytes that they hold. */
  writeOut(member?: OrderedDisk): void {
    for (const stream of this.#streams) if (member === undefined || stream.member === member) stream.writeOut();
  }

  /**
   * Makes the streams submit any buffered bytes that a new request depends on, and returns the requests that it must
   * wait for.
   */
  admit(call: Call, member: OrderedDisk): Set<Call> {
    if (isFlush(call.op)) {
      // The scheduler keeps a flush behind the writes of its own disk.
      this.writeOut(member);
      return new Set();
    }
    if (fillsBuffer(call.op) && call.position + call.length > member.writtenBytes) {
      // This read passes the known end of the file. Any pending write beyond its start may extend the file, and so
      // change how many bytes it returns.
      this.writeOutRange(call.position, Infinity);
      return new Set([...this.#calls.keys()].filter(({ position, length }) => position + length > call.position));
    }
    this.writeOutRange(call.position, call.position + call.length);
    const otherDisks = this.#mixed && storesBytes(call.op) ? this.members : [];
    return this.#conflicts(
      call,
      member,
      otherDisks.filter(({ direct }) => direct !== member.direct),
    );
  }

  writeOutRange(from: number, to: number, except?: BufferingStream): void {
    for (const stream of this.#streams)
      if (stream !== except && stream.from < to && from < stream.to) stream.writeOut();
  }

  /**
   * Registers a stream's request, and returns the earlier requests that it must wait for. `partial` is true if the
   * request is for part of a block or page, and so must also wait for the ordinary writes and trims that conflict.
   */
  enter(call: Call, member: OrderedDisk, partial: boolean): Set<Call> {
    const earlier = this.#conflicts(call, member, partial || this.#mixed ? this.members : []);
    if (this.#calls === NO_CALLS) this.#calls = new Map();
    this.#calls.set(call, member);
    this.#update();
    call.onFinished(() => {
      this.#calls.delete(call);
      this.#update();
    });
    return earlier;
  }

  /** Resolves once all that the streams have taken so far is written, or has failed. */
  finish(): Promise<unknown> {
    this.writeOut();
    return Promise.all([...this.#calls.keys()].map((call) => new Promise<void>((resolve) => call.onFinished(resolve))));
  }

  /** As `finish`, but it blocks the thread. */
  finishSync(): void {
    this.writeOut();
    while (this.#calls.size > 0) this.look();
  }

  /** As `finishSync`, but it gives up on a target that does not answer. Returns why bytes were lost, if any were. */
  finishAtExit(): string | undefined {
    let cause: string | undefined;
    let giveUpMs = uptimeMs() + EXIT_PATIENCE_MS;
    this.writeOut();
    for (const call of this.#calls.keys()) {
      call.onFinished(() => {
        cause ??= call.error?.message;
        giveUpMs = uptimeMs() + EXIT_PATIENCE_MS;
      });
    }
    while (this.#calls.size > 0 && uptimeMs() < giveUpMs) this.look();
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

  /** The streams' requests that conflict with a call, and any other writes and trims of `otherDisks` that do. */
  #conflicts(call: Call, member: OrderedDisk, otherDisks: Iterable<OrderedDisk>): Set<Call> {
    const earlier = new Set<Call>();
    for (const [other, owner] of this.#calls) if (conflict(other, owner, call, member)) earlier.add(other);
    for (const disk of otherDisks) {
      for (const change of disk.changes()) if (conflict(change, disk, call, member)) earlier.add(change);
    }
    return earlier;
  }

  #countMembers(): void {
    const writers = this.members.length > 1 ? this.members.filter(({ writable }) => writable) : [];
    const mixed = writers.some(({ direct }) => direct !== writers[0].direct);
    if (mixed === this.#mixed) return;
    this.#mixed = mixed;
    this.#update();
  }

  #update(): void {
    this.busy = this.#mixed || this.#streams.size + this.#calls.size > 0;
    if (this.busy) busyOrders.add(this);
    else busyOrders.delete(this);
    if (!this.busy || watchingExit) return;
    process.on('exit', finishAll);
    watchingExit = true;
  }
}
