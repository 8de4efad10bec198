import { constants } from 'node:os';
import type { Backend } from '../backends/backend.js';
import { QpairError } from '../base/errors.js';
import { isFlush, SYSCALLS } from '../base/operations.js';
import { type Pieces, REOPEN_CURE } from './pieces/pieces.js';
import type { Request } from './request.js';

const results = (...codes: (keyof typeof constants.errno)[]) => codes.map((code) => -constants.errno[code]);
/**
 * These results mean that the request never ran, so it cannot have consumed the kernel's one report of a failed
 * write-back.
 */
const NOT_RUN = results('EAGAIN', 'EINTR', 'ECANCELED', 'EMFILE', 'ENFILE', 'EOPNOTSUPP', 'EINVAL');
/** These are usually a refusal of the write itself, but a write-back can end with them too. */
const REFUSALS = results('ENOSPC', 'EDQUOT', 'EFBIG', 'EPERM', 'ENOMEM');

function endsInFlush({ op, flushed }: Request): boolean {
  return isFlush(op) || flushed;
}

interface Sync {
  readonly slot: number;
  readonly request: Request;
  /** Its place among the syncs of the queue. */
  readonly number: number;
  /**
   * The number of the newest sync that had begun when this one succeeded. This one is held until the syncs up to that
   * number have finished. It stays 0 if this sync need not wait.
   */
  overlaps: number;
}

// These stand in until a disk's first sync, and stay empty. Most open files never have one.
const NONE_RUNNING = new Map<number, Sync>();
const NONE_HELD: Sync[] = [];

/**
 * Keeps the flushes and durable writes of one queue from succeeding after data has been lost. Both are called syncs.
 *
 * Linux reports a failed write-back only once, to whichever sync checks first, and then discards the dirty data. So
 * this class remembers a failure until the disk is closed. It also holds back a sync that has succeeded until the syncs
 * that ran concurrently with it have succeeded too, since one of them may have received the report.
 */
export class Syncs {
  /** Whether any sync is undelivered. */
  active = false;
  /** How many have succeeded and wait for others. */
  held = 0;

  readonly #pieces: Pieces;
  readonly #results: Int32Array;
  readonly #direct: boolean;
  /** Whether a durable write is a write and then an fdatasync, as in the kernel. On a drive it concerns only itself. */
  readonly #writesSyncAll: boolean;
  /** By slot, oldest first. */
  #running = NONE_RUNNING;
  #held = NONE_HELD;
  #begun = 0;
  /** Whether the page cache has had writes that no sync of their own covered. */
  #cachedWrites = false;
  #openGroups = 0;
  #failure: QpairError | undefined;

  constructor({ table, device }: Backend, pieces: Pieces) {
    this.#pieces = pieces;
    this.#results = table.results;
    this.#direct = device.direct;
    this.#writesSyncAll = device.inode !== undefined;
  }

  /** Whether data has been lost, so that every sync will fail. */
  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  /** Notes a write that is not durable. */
  noteWrite(cached: boolean): void {
    if (cached || !this.#direct) this.#cachedWrites = true;
  }

  /** Data that was acknowledged is lost, so no sync may succeed from now on. */
  recordDataLoss(cause: QpairError): void {
    this.#failure ??= cause;
    // Until its stack is turned into text, an error keeps the callers' objects, and so the disk, from being collected.
    void cause.stack;
  }

  /** Fails a sync if data has been lost, and returns whether it did. */
  refuses(request: Request): boolean {
    if (this.#failure === undefined) return false;
    const { code, message } = this.#failure;
    const reason = `${this.#pieces.describe(request)} failed, as earlier writes may be lost (${message})`;
    request.error ??= new QpairError(code, reason, {
      cure: REOPEN_CURE,
      syscall: SYSCALLS[request.op],
      cause: this.#failure,
    });
    return true;
  }

  /** The plain writes of a group commit are about to be made. They count as cached writes until `endGroup`. */
  beginGroup(): void {
    this.#openGroups++;
  }

  /** The group's flush is over. Unless it succeeded, nothing has covered those writes. */
  endGroup(isCovered: boolean): void {
    this.#openGroups--;
    if (!isCovered) this.noteWrite(false);
  }

  begin(slot: number, request: Request): void {
    if (this.#running === NONE_RUNNING) [this.#running, this.#held] = [new Map(), []];
    this.#running.set(slot, { slot, request, number: ++this.#begun, overlaps: 0 });
    this.active = true;
  }

  /** Takes the syncs that must wait out of a list of finished slots, adds those that may go, and returns its length. */
  filterFinished(slots: Int32Array, count: number): number {
    const held = this.#held;
    const finished: Sync[] = [];
    let kept = 0;
    for (let index = 0; index < count; index++) {
      const sync = this.#running.get(slots[index]);
      if (sync === undefined) slots[kept++] = slots[index];
      else finished.push(sync);
    }
    if (finished.length === 0) return count;
    for (const sync of finished) this.#examine(sync);
    for (const sync of finished) {
      this.#running.delete(sync.slot);
      if (sync.request.error === undefined && this.#dependsOnWriteBack(sync.request)) sync.overlaps = this.#begun;
      held.push(sync);
    }
    const oldest = this.#oldestReporter();
    for (const sync of held.splice(0)) {
      if (this.refuses(sync.request) || sync.overlaps < oldest) slots[kept++] = sync.slot;
      else held.push(sync);
    }
    this.held = held.length;
    this.active = this.#running.size > 0;
    return kept;
  }

  /** Whether a sync's success depends on a write-back whose failure another could have been told of. */
  #dependsOnWriteBack(request: Request): boolean {
    return endsInFlush(request) || (this.#writesSyncAll && !this.#direct);
  }

  /** Whether a sync can be told of a failure that is not its own. */
  #mayReportOthers(request: Request): boolean {
    return endsInFlush(request) || this.#writesSyncAll;
  }

  #oldestReporter(): number {
    for (const { request, number } of this.#running.values()) if (this.#mayReportOthers(request)) return number;
    return Infinity;
  }

  /** Looks at the device's own result, since a cancelled request already has another error. */
  #examine({ slot, request }: Sync): void {
    const result = this.#results[slot];
    if (result >= 0 || NOT_RUN.includes(result) || !this.#mayReportOthers(request)) return;
    const failure = this.#pieces.failure(request, result);
    const hasCachedWrites = this.#cachedWrites || (this.#openGroups > 0 && !this.#direct);
    if (endsInFlush(request) || hasCachedWrites || !REFUSALS.includes(result)) {
      this.recordDataLoss(failure);
    } else if (!this.#direct) {
      // Every write so far was durable, so any data that the page cache lost belongs to the syncs that are still
      // undelivered. Only those fail, and the disk stays usable.
      for (const other of [...this.#running.values(), ...this.#held]) {
        other.request.error ??= this.#pieces.failure(other.request, result);
      }
    }
  }
}
