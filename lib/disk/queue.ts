import { type Backend, READY } from '../backends/backend.js';
import type { DataOp } from '../base/operations.js';
import { hasRange, isFlush, movesData, Op, storesBytes } from '../base/operations.js';
import { Flag, Mark, type RequestTable, Wait, WaitMode } from '../base/request.js';
import { nowNs } from '../base/system.js';
import type { Warnings } from '../base/warnings.js';
import type { Annotating, Policy } from '../policies/policy.js';
import { QueueCounts } from './counts.js';
import { Hub, type HubMember } from './hub.js';
import { onePieceBytes, Pieces } from './pieces/pieces.js';
import { Retries, type RetryHost } from './pieces/retries.js';
import { MAX_SPARE_SLOTS, Split, type SplitHost, spreadAll } from './pieces/split.js';
import { RenumberedPolicy } from './renumbered-policy.js';
import { type Request, UNMARKED } from './request.js';
import { markBatch, Precedence } from './scheduling/precedence.js';
import { Syncs } from './syncs.js';

// V8 folds a module's own constants into its code, and loads an imported one at each use.
const { read: READ } = Op;
const { blocking: BLOCKING, cached: CACHED, durable: DURABLE, quiet: QUIET } = Flag;

/**
 * One disk's share of a backend's queue. It connects the backend to the disk's policy. Promises, blocking calls and
 * batches all submit and reap through this class.
 *
 * A turn is any number of calls of `stage`, then `plan`, then `enter`. Between `plan` and `enter` the caller may
 * shorten `wait`. `enter` posts the next piece of each unfinished request, passes the finished ones through the policy
 * and `Syncs`, either of which may hold some back, and lists the rest in `hub.delivered`. When several disks of one hub
 * take a turn together, one of them calls `enter` and the others `collect`.
 */
export class Queue implements RetryHost, SplitHost {
  readonly backend: Backend;
  readonly hub: Hub;
  readonly policy: Policy;
  /** See `Policy.isPassive`. */
  readonly isPassive: boolean;
  /** The most requests that it has at once. */
  readonly depth: number;
  readonly pieces: Pieces;
  readonly syncs: Syncs;
  readonly retries: Retries = new Retries(this);
  /** Only under a policy that honours annotations. */
  readonly precedence: Precedence | undefined;
  readonly wait = new Wait();
  readonly tally = new QueueCounts();
  /** Requests that are staged, withheld, with the device, or held back by the policy or by `syncs`. */
  undelivered = 0;
  /**
   * The size that the target is known to have reached. `info.size` can be larger, because it also counts the bytes that
   * write streams have acknowledged and not yet written.
   */
  writtenBytes: number;
  posted = 0;
  readonly arrived: number[] = [];
  onArrival: HubMember['onArrival'];
  spareSlots = MAX_SPARE_SLOTS;
  canZero: boolean;

  readonly #table: RequestTable;
  readonly #file: number;
  readonly #size: { size: number };
  readonly #onePieceBytes: number;
  /** The first `#stagedCount` are the slots that the policy has yet to hear of. */
  readonly #staged = [0];
  #stagedCount = 0;
  readonly #submission = { following: 0, isLimited: false, isAnnotated: false };
  #hasPosted = false;
  #splits: Map<Request, Split> | undefined;
  /** The first of the slots that a batch has, or -1. */
  #rangeStart = -1;

  /** `info.size` is kept up with writes past the end. */
  constructor(
    target: string,
    backend: Backend,
    policy: Policy,
    info: { size: number; depth: number },
    annotating?: Annotating,
  ) {
    const { table, device } = backend;
    this.backend = backend;
    this.depth = info.depth;
    this.hub = Hub.join(this, info.depth);
    this.isPassive = policy.isPassive === true;
    this.policy = table.isShared && !this.isPassive ? new RenumberedPolicy(policy) : policy;
    this.pieces = new Pieces(target, backend);
    this.syncs = new Syncs(backend, this.pieces);
    this.precedence = annotating && new Precedence(this.hub, info.depth, annotating);
    this.writtenBytes = info.size;
    this.canZero = device.maxZeroesBytes > 0;
    this.#table = table;
    this.#file = backend.file ?? 0;
    this.#size = info;
    this.#onePieceBytes = onePieceBytes(device);
  }

  get warnings(): Warnings {
    return this.backend.device.warnings;
  }

  /** Whether it has requests that the policy has yet to hear of. */
  get hasStaged(): boolean {
    return this.#stagedCount > 0;
  }

  /** Whether the next turn has anything to submit. */
  get hasUnsent(): boolean {
    return this.#stagedCount > 0 || this.hub.unsent > 0 || this.precedence?.canRelease === true;
  }

  /** Whether it needs a turn even if the backend has nothing new. */
  get hasWork(): boolean {
    return this.#stagedCount > 0 || this.#hasPosted || this.arrived.length > 0;
  }

  /** Returns false if the request is already over: it is empty, or it has failed. */
  stage(slot: number, request: Request): boolean {
    const { op, region, length } = request;
    this.hub.requests[slot] = request;
    this.#table.files[slot] = this.#file;
    if (op !== READ || region === undefined || !(length > 0 && length <= this.#onePieceBytes)) {
      return this.#stageAny(slot, request);
    }
    // This is what `#stageAny` would do for a read that needs neither a copy nor a second piece.
    const table = this.#table;
    table.positions[slot] = request.position;
    table.lengths[slot] = length;
    table.arenas[slot] = region.arenaId;
    table.offsets[slot] = request.offset;
    this.#describe(slot, op, request.mark, request.blocking ? BLOCKING : 0);
    this.#enqueue(slot);
    return true;
  }

  /** Reserves `depth` consecutive slots for a batch, and returns the first. */
  takeRange(): number {
    this.#rangeStart = this.hub.takeRange(this.depth);
    this.#table.files.fill(this.#file, this.#rangeStart, this.#rangeStart + this.depth);
    return this.#rangeStart;
  }

  /** Gives a batch's slots back, and lets go of the memory that is bound to them. */
  releaseRange(): void {
    if (this.#rangeStart >= 0) this.hub.giveRange(this.#rangeStart, this.depth);
    this.#rangeStart = -1;
  }

  /**
   * Stages a batch's transfer of one piece, which is not durable, on the memory that `Hub.bind` gave the slot. The caller
   * has put its position in the table. Unless it fails or is short, it lives only there.
   */
  stageBound(slot: number, op: DataOp, length: number, mark: Request['mark']): void {
    this.#table.lengths[slot] = length;
    this.#describe(slot, op, mark, BLOCKING);
    if (storesBytes(op)) this.syncs.noteWrite(false);
    this.#enqueue(slot);
  }

  /** Posts what is staged, and asks the policy how to wait for `wanted` completions. Something must be undelivered. */
  plan(wanted: number): void {
    const wait = this.wait;
    const { precedence } = this;
    if (this.#stagedCount > 0 || precedence?.canRelease) this.#announce();
    wait.mode = WaitMode.sleep;
    wait.loud = 1;
    wait.count = 0;
    wait.untilNs = Infinity;
    const { held } = this.syncs;
    if (precedence !== undefined && precedence.dropped.length > 0) wait.mode = WaitMode.look;
    // Withheld requests leave only as others complete, so the thread must hear of each.
    else if (precedence !== undefined && precedence.withheld > 0) this.policy.plan(wait, 1);
    else this.policy.plan(wait, held === 0 ? wanted : Math.min(wanted, this.undelivered - held));
    if (this.retries.isActive) this.retries.plan(this.undelivered - held - (precedence?.withheld ?? 0));
  }

  /** Submits, waits as `wait` says, and returns how many slots it has listed in `hub.delivered`. */
  enter(): number {
    return this.#receive(this.retries.isActive ? this.retries.enter() : this.hub.enter(this));
  }

  /** As `enter`, when another disk of the hub has just entered. */
  collect(): number {
    return this.#receive(this.hub.collect(this));
  }

  /** `Backend.arm`, for `wait`. */
  arm(): number {
    return this.arrived.length > 0 ? READY : this.backend.arm(this.wait);
  }

  /** Has the next turn of any of the hub's disks submit the piece in a slot. */
  post(slot: number): void {
    const { hub } = this;
    this.#table.files[slot] = this.#file;
    this.#table.submissions[hub.unsent++] = slot;
    hub.posted++;
    this.posted++;
    this.#hasPosted = true;
  }

  /** Notes that the target reaches at least this far. */
  grow(endBytes: number): void {
    if (endBytes <= this.writtenBytes) return;
    this.writtenBytes = endBytes;
    this.#size.size = Math.max(this.#size.size, endBytes);
  }

  close(): void {
    this.hub.leave(this);
  }

  #stageAny(slot: number, request: Request): boolean {
    const { op } = request;
    const durable = request.durable && storesBytes(op);
    const isSync = durable || isFlush(op);
    const flags = (durable ? DURABLE : 0) | (request.cached ? CACHED : 0) | (request.blocking ? BLOCKING : 0);
    this.#describe(slot, op, request.mark, flags);
    if (
      (isSync && this.syncs.refuses(request)) ||
      (request.length === 0 && hasRange(op)) ||
      !(request.length > this.#onePieceBytes || request.composite
        ? this.#startLarge(request, slot)
        : this.pieces.next(request, slot))
    ) {
      this.#account(request);
      return false;
    }
    if (isSync) this.syncs.begin(slot, request);
    else if (storesBytes(op) && !request.grouped) this.syncs.noteWrite(request.cached || !movesData(op));
    this.#enqueue(slot);
    return true;
  }

  #describe(slot: number, op: Op, mark: Request['mark'], flags: number): void {
    const table = this.#table;
    table.ops[slot] = op;
    table.marks[slot] = mark;
    table.flags[slot] = flags;
  }

  #enqueue(slot: number): void {
    this.#staged[this.#stagedCount++] = slot;
    this.undelivered++;
  }

  /** As `Pieces.next`, for a request that may be more than one piece. */
  #startLarge(request: Request, slot: number): boolean {
    if (!request.composite && this.pieces.isEnough(request)) return this.pieces.next(request, slot);
    const split = new Split(this, request, slot);
    if (!split.start()) return false;
    this.#splits ??= new Map();
    this.#splits.set(request, split);
    return true;
  }

  #announce(): void {
    const { submissions, marks } = this.#table;
    const { hub, precedence, wait } = this;
    const staged = this.#staged;
    const first = hub.unsent;
    let count = this.#stagedCount;
    this.#stagedCount = 0;
    if (!this.isPassive) wait.nowNs = nowNs();
    if (precedence === undefined) markBatch(marks, staged, count);
    else count = precedence.choose(staged, count, wait);
    if (count === 0) return;
    for (let index = 0; index < count; index++) submissions[first + index] = staged[index];
    hub.unsent += count;
    hub.posted += count;
    this.posted += count;
    this.#hasPosted = true;
    if (!this.isPassive) this.#tellPolicy(count);
    if (this.#splits !== undefined) spreadAll(this.#splits, hub, staged, count);
  }

  #tellPolicy(count: number): void {
    const { marks, flags, ops, lengths } = this.#table;
    const { wait, policy } = this;
    const submission = this.#submission;
    submission.isLimited = (this.precedence?.withheld ?? 0) > 0;
    for (let index = 0; index < count; index++) {
      const slot = this.#staged[index];
      submission.isAnnotated = marks[slot] !== UNMARKED;
      if (!submission.isAnnotated) marks[slot] = Mark.barrier;
      submission.following = count - index - 1;
      if (policy.submitted(slot, ops[slot], lengths[slot], marks[slot] as Mark, wait, submission)) flags[slot] |= QUIET;
    }
  }

  /** Deals with the first `completed` slots of `table.completions`. */
  #receive(completed: number): number {
    if (this.#hasPosted) this.tally.batches++;
    this.#hasPosted = false;
    if (this.#rangeStart >= 0 && this.isPassive && this.#receivePlainReads(completed)) return completed;
    const { completions, results, lengths } = this.#table;
    const { delivered, requests } = this.hub;
    const hasSplits = this.#splits !== undefined;
    let finished = 0;
    for (let index = 0; index < completed; index++) {
      const slot = completions[index];
      const request = requests[slot];
      const result = results[slot];
      if (request === undefined && result === lengths[slot]) {
        delivered[finished++] = slot;
      } else if (request !== undefined && result === request.length && request.scratch === undefined && !hasSplits) {
        request.done = result;
        delivered[finished++] = slot;
      } else {
        const over = this.#advance(request ?? this.hub.promote(slot), slot, result);
        if (over >= 0) delivered[finished++] = over;
      }
    }

    let count = this.policy.looked(delivered, finished, this.wait);
    if (this.precedence !== undefined) count = this.#tellPrecedence(this.precedence, count);
    if (this.syncs.active && count > 0) count = this.syncs.filterFinished(delivered, count);
    this.#accountDelivered(count);
    this.undelivered -= count;
    return count;
  }

  /** Reports the first `count` of `hub.delivered`, adds the requests that were dropped unsent, and returns the total. */
  #tellPrecedence(precedence: Precedence, count: number): number {
    const { delivered, requests } = this.hub;
    if (count > 0) precedence.finished(delivered, count, this.wait);
    for (let slot = precedence.dropped.pop(); slot !== undefined; slot = precedence.dropped.pop()) {
      delivered[count++] = this.#advance(requests[slot] as Request, slot, this.#table.results[slot]);
    }
    return count;
  }

  /**
   * Does the work of `#receive` in one pass, if every completion is a whole read from `stageBound` and nothing can hold
   * it back. Returns false, with nothing counted, at the first that is not.
   */
  #receivePlainReads(completed: number): boolean {
    const { completions, results, lengths, ops } = this.#table;
    const { delivered, requests } = this.hub;
    let bytes = 0;
    for (let index = 0; index < completed; index++) {
      const slot = completions[index];
      const result = results[slot];
      if (requests[slot] !== undefined || result !== lengths[slot] || ops[slot] !== READ) return false;
      delivered[index] = slot;
      bytes += result;
    }
    this.tally.requests[READ] += completed;
    this.tally.bytes[READ] += bytes;
    this.undelivered -= completed;
    return true;
  }

  /** Takes the result of a piece. Returns its request's slot if that is now over, and otherwise -1. */
  #advance(request: Request, slot: number, result: number): number {
    const splits = this.#splits;
    const split = splits?.get(request);
    if (result < 0 && this.retries.defers(request, split?.partIn(slot) ?? request, slot, result)) return -1;
    if (splits === undefined || split === undefined) {
      if (!this.pieces.advance(request, slot, result)) return slot;
      this.post(slot);
      return -1;
    }
    if (!split.advance(slot, result)) return -1;
    if (split.copied) this.tally.copies++;
    splits.delete(request);
    if (splits.size === 0) this.#splits = undefined;
    return split.slot;
  }

  #accountDelivered(count: number): void {
    const { ops, lengths, positions } = this.#table;
    const { delivered, requests } = this.hub;
    for (let index = 0; index < count; index++) {
      const slot = delivered[index];
      const request = requests[slot];
      if (request !== undefined) {
        this.#account(request);
      } else {
        const op = ops[slot];
        this.tally.requests[op]++;
        this.tally.bytes[op] += lengths[slot];
        if (storesBytes(op)) this.grow(positions[slot] + lengths[slot]);
      }
    }
  }

  #account(request: Request): void {
    const { op, done } = request;
    this.tally.add(request);
    if (storesBytes(op) && done > 0) this.grow(request.position + done);
    request.releaseMemory();
  }
}
