import type { Backend } from '../backends/backend.js';
import { QpairError } from '../base/errors.js';
import { Flag, MAX_DEPTH, type RequestTable, type Wait, WaitMode } from '../base/request.js';
import type { Region } from './memory/pool.js';
import { Request } from './request.js';

/** What a hub needs of a disk's queue, or of the requests of `qpair/fs`. */
export interface HubMember {
  readonly backend: Pick<Backend, 'table' | 'file' | 'enter'>;
  readonly wait: Wait;
  /** How many of its pieces have been posted, and not yet reaped. */
  posted: number;
  /** The slots that were reaped for it in another disk's turn. */
  readonly arrived: number[];
  /** It is told when `arrived` stops being empty. */
  readonly onArrival: { schedule(): void } | undefined;
}

/** A stock of free slots. The one that was given back last goes out first, so that few are ever touched. */
export class FreeSlots {
  #free = new Int32Array(0);
  #freeCount = 0;
  readonly #end: number;
  readonly #onGrowth: (count: number) => void;
  /** The first slot that has never been handed out. */
  #next: number;

  constructor(first: number, end: number, onGrowth: (count: number) => void) {
    this.#next = first;
    this.#end = end;
    this.#onGrowth = onGrowth;
  }

  /** Returns -1 if there is none. */
  take(): number {
    return this.#freeCount > 0 ? this.#free[--this.#freeCount] : this.takeFresh(1);
  }

  give(slot: number): void {
    this.#free[this.#freeCount++] = slot;
  }

  /** Returns the first of `count` consecutive slots, or -1. */
  takeFresh(count: number): number {
    if (this.#next + count > this.#end) return -1;
    this.#next += count;
    if (this.#free.length < this.#next) {
      const larger = new Int32Array(2 * this.#next);
      larger.set(this.#free);
      this.#free = larger;
    }
    this.#onGrowth(this.#next);
    return this.#next - count;
  }
}

const RANKS = [Flag.first, 0, Flag.last];
const unsorted: number[] = [];

const hubs = new WeakMap<RequestTable, Hub>();

/**
 * What the disks that use one request table have in common: its slots, its list of submissions, and the routing of its
 * completions. The files of a thread share a table. Any other target has its own, and so a hub of one disk.
 *
 * Each disk posts its pieces, and whichever disk enters next submits them all. A completion for another disk goes to
 * that disk's `arrived`, where its next turn finds it.
 */
export class Hub {
  readonly table: RequestTable;
  /** For requests. In a table of one disk they are those below its depth. */
  readonly slots: FreeSlots;
  /** For the further pieces of a request that is split. */
  readonly spareSlots: FreeSlots;
  /**
   * By slot, the slot's latest request. It is undefined for a transfer from `Queue.stageBound`, which gets a `Request`
   * only if it fails or comes up short.
   */
  readonly requests: (Request | undefined)[] = [];
  /** The slots that a disk's last turn delivered. They must be dealt with before any disk's next turn. */
  readonly delivered: Int32Array;
  /** How many of `table.submissions` the next `enter` will submit. */
  unsent = 0;
  /** Whether some of those have `Flag.first` or `Flag.last`, and are not in their place. */
  needsSorting = false;
  /** How many pieces have been posted, and not yet reaped. */
  posted = 0;
  /** It is called when a disk has entered beside others' requests, which undoes any sleep that was prepared for them. */
  onDisturbed: (() => void) | undefined;

  /** By slot, the memory that a batch has bound to it. */
  readonly #bound: (Region | undefined)[] = [];
  /** By `Backend.file`. */
  readonly #members: (HubMember | undefined)[] = [];
  /** The member of a shared table that has no one file. It gets the completions of all files that no disk has open. */
  #general: HubMember | undefined;
  /** The first slots of the ranges that batches have given back, by their size. */
  readonly #freeRanges = new Map<number, number[]>();

  static join(member: HubMember, depth: number): Hub {
    const { table, file } = member.backend;
    let hub = hubs.get(table);
    if (hub === undefined) {
      hub = new Hub(table, depth);
      hubs.set(table, hub);
    }
    if (!table.isShared) return hub;
    if (file === undefined) hub.#general = member;
    else hub.#members[file] = member;
    return hub;
  }

  private constructor(table: RequestTable, depth: number) {
    const cover = (count: number) => {
      while (this.requests.length < count) {
        this.requests.push(undefined);
        this.#bound.push(undefined);
      }
    };
    this.table = table;
    this.slots = new FreeSlots(0, table.isShared ? table.depth : depth, cover);
    this.spareSlots = table.isShared ? this.slots : new FreeSlots(depth, table.depth, cover);
    this.delivered = new Int32Array(Math.min(table.depth, MAX_DEPTH));
    if (!table.isShared) cover(depth);
  }

  leave({ backend }: HubMember): void {
    if (this.table.isShared) this.#members[backend.file ?? 0] = undefined;
  }

  /** Reserves `count` consecutive slots for a batch, and returns the first. Its disk must have no request. */
  takeRange(count: number): number {
    if (!this.table.isShared) return 0;
    const size = rangeSize(count);
    const first = this.#freeRanges.get(size)?.pop() ?? this.slots.takeFresh(size);
    if (first >= 0) return first;
    const reason = `a batch of depth ${count} does not fit in the ${this.table.depth} slots of this thread`;
    throw new QpairError('ERR_QPAIR_BUSY', reason, { cure: 'close other batches, or lower their depth' });
  }

  giveRange(first: number, count: number): void {
    for (let slot = first; slot < first + count; slot++) {
      this.#bound[slot]?.drop();
      this.#bound[slot] = this.requests[slot] = undefined;
    }
    if (!this.table.isShared) return;
    const size = rangeSize(count);
    this.#freeRanges.set(size, [...(this.#freeRanges.get(size) ?? []), first]);
  }

  /**
   * Binds a buffer's memory to a batch's slot, so that `Queue.stageBound` can use it again and again. The slot takes over
   * the caller's reference to `region`.
   */
  bind(slot: number, region: Region, offset: number): void {
    this.#bound[slot]?.drop();
    this.#bound[slot] = region;
    this.requests[slot] = undefined;
    this.table.arenas[slot] = region.arenaId;
    this.table.offsets[slot] = offset;
  }

  /** Builds a `Request` for a transfer on bound memory that failed or came up short, to resume it or hold its error. */
  promote(slot: number): Request {
    const { table } = this;
    const request = new Request();
    request.op = table.ops[slot];
    request.position = table.positions[slot];
    request.length = table.lengths[slot];
    request.done = 0;
    request.offset = table.offsets[slot];
    request.region = this.#bound[slot];
    this.#bound[slot] = undefined;
    this.requests[slot] = request;
    return request;
  }

  /** Submits all that is posted, and waits as a disk's `wait` says. Returns as `collect` does. */
  enter(member: HubMember): number {
    const isAlone = member.posted === this.posted && member.arrived.length === 0;
    if (member.arrived.length > 0) member.wait.mode = WaitMode.look;
    if (!isAlone) {
      this.submit(member);
      return this.collect(member);
    }
    const count = this.#exchange(member);
    member.posted -= count;
    return count;
  }

  /** As `enter`, but the member's own completions also stay in its `arrived`. */
  submit(member: HubMember): void {
    const count = this.#exchange(member);
    const { completions, files } = this.table;
    for (let index = 0; index < count; index++) {
      const slot = completions[index];
      const owner = (this.#members[files[slot]] ?? this.#general) as HubMember;
      owner.posted--;
      if (owner.arrived.push(slot) === 1 && owner !== member) owner.onArrival?.schedule();
    }
    this.onDisturbed?.();
  }

  /** Lists the slots that have arrived for a disk in `table.completions`, and returns their number. */
  collect({ arrived }: HubMember): number {
    const { completions } = this.table;
    const count = arrived.length;
    for (let index = count - 1; index >= 0; index--) completions[index] = arrived.pop() as number;
    return count;
  }

  #exchange({ backend, wait }: HubMember): number {
    if (this.needsSorting) this.#sort();
    const count = backend.enter(this.unsent, wait);
    this.unsent = 0;
    this.posted -= count;
    return count;
  }

  /** Moves the submissions with `Flag.first` to the front and those with `Flag.last` to the back, and keeps the rest. */
  #sort(): void {
    const { submissions, flags } = this.table;
    const { unsent } = this;
    let placed = 0;
    this.needsSorting = false;
    for (let index = 0; index < unsent; index++) unsorted[index] = submissions[index];
    for (let rank = 0; rank < RANKS.length; rank++) {
      for (let index = 0; index < unsent && placed < unsent; index++) {
        const slot = unsorted[index];
        if ((flags[slot] & (Flag.first | Flag.last)) === RANKS[rank]) submissions[placed++] = slot;
      }
    }
  }
}

/** Ranges come in few sizes, so that one that is given back is likely to be wanted again. */
function rangeSize(count: number): number {
  return 2 ** Math.ceil(Math.log2(count));
}
