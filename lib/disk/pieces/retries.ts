import { constants } from 'node:os';
import type { Backend } from '../../backends/backend.js';
import { isFlush } from '../../base/operations.js';
import { statusOf, WaitMode } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import { isLostPath, isTransient, MAX_STATUS_RETRIES, mayRetry, retryPauseMs } from '../../nvme/retry.js';
import type { Hub, HubMember } from '../hub.js';
import type { Request } from '../request.js';

/** The result of a piece that is not sent again because its request was cancelled. To `Syncs` it never ran. */
const CANCELLED = -constants.errno.ECANCELED;
/** The pause between two tries for a lost path doubles from 1 ms up to this. */
const MAX_PATH_PAUSE_MS = 100;
/** An outage is over once no piece has met it for this long. */
const OUTAGE_GAP_NS = 1e9;

/** What retries need of a disk's queue. */
export interface RetryHost extends HubMember {
  readonly backend: Backend;
  readonly hub: Hub;
  post(slot: number): void;
}

/** A piece that has failed, and has not yet ended. */
class FailedPiece {
  statusRetries = 0;
  pathRetries = 0;
  /** When it stops waiting for a lost path. */
  pathDeadlineNs = Infinity;
  /** When to send it again. It is Infinity while the device has it. */
  dueNs = Infinity;
}

/**
 * Sends a piece again, after a pause, when it fails with an NVMe status that allows that. The piece keeps its slot and
 * its memory meanwhile, so that to the policy, to `Syncs` and to the order of writes it is only a slow one. The pause is
 * a deadline of the queue's ordinary wait, and so needs neither a timer nor the event loop.
 *
 * Only a backend that has a table of its own gives statuses, so no other disk ever reaps for this one.
 */
export class Retries {
  /** Whether any piece has failed and not yet ended. Until then the queue calls nothing here but `defers`. */
  isActive = false;
  /** How often a piece has been sent again. */
  count = 0;

  readonly #host: RetryHost;
  /** By slot. It is made at the first failure, which most disks never have. */
  #pieces: Map<number, FailedPiece> | undefined;
  /** No piece needs attention before this. */
  #nextDueNs = Infinity;
  /** When the wait for the lost path ends, and when a piece last met the loss. */
  #outageDeadlineNs = Infinity;
  #outageSeenNs = -Infinity;
  #hasEnded = false;

  constructor(host: RetryHost) {
    this.#host = host;
  }

  /**
   * Takes the failure of `piece`, which is `request` or a part of it. Returns true if it will be sent again. Otherwise
   * the failure stands, and `piece.retries` says how often it was.
   */
  defers(request: Request, piece: Request, slot: number, result: number): boolean {
    const status = statusOf(result);
    if (status === undefined && !this.isActive) return false;
    const failed = this.#pieces?.get(slot) ?? new FailedPiece();
    const dueNs = status === undefined || this.#hasEnded ? undefined : this.#nextTryNs(failed, piece, status, result);
    if (dueNs === undefined || request.error !== undefined) {
      if (dueNs !== undefined) this.#host.hub.table.results[slot] = CANCELLED;
      if (status !== undefined) piece.retries = failed.statusRetries + failed.pathRetries;
      this.#forget(slot);
      return false;
    }
    failed.dueNs = dueNs;
    this.#nextDueNs = Math.min(this.#nextDueNs, dueNs);
    this.#pieces ??= new Map();
    this.#pieces.set(slot, failed);
    this.isActive = true;
    return true;
  }

  /** A request has been cancelled, so the next turn ends any of its pieces that is pausing. */
  noteCancelled(): void {
    this.#nextDueNs = 0;
  }

  /** Gives each pausing piece its last try at once, and retries nothing after that. */
  end(): void {
    this.#hasEnded = true;
    this.#nextDueNs = this.isActive ? 0 : Infinity;
    for (const failed of this.#pieces?.values() ?? []) if (failed.dueNs < Infinity) failed.dueNs = 0;
  }

  /** Ends the planned wait by the next retry. `awaited` is how many requests the policy has not yet delivered. */
  plan(awaited: number): void {
    const { wait, posted, hub } = this.#host;
    // The policy takes a pausing request to be in flight, and would poll for it or look at short intervals.
    if (
      posted === 0 &&
      new Set(Array.from(this.#pieces?.keys() ?? [], (slot) => hub.requests[slot])).size === awaited
    ) {
      wait.mode = WaitMode.sleep;
      wait.untilNs = Infinity;
    }
    wait.untilNs = Math.min(wait.untilNs, this.#nextDueNs);
  }

  /** As `Hub.enter`, but it first posts the pieces that are due, and also lists those that were cancelled. */
  enter(): number {
    const host = this.#host;
    const { completions, results } = host.hub.table;
    const cancelled = nowNs() >= this.#nextDueNs ? this.#sendDue() : [];
    let count = host.hub.enter(host);
    for (let index = 0; index < count; index++) {
      const slot = completions[index];
      if (results[slot] >= 0 && this.#forget(slot)) this.#outageSeenNs = -Infinity;
    }
    for (const slot of cancelled) {
      results[slot] = CANCELLED;
      completions[count++] = slot;
    }
    return count;
  }

  /** Returns the slots of the pausing pieces whose requests were cancelled. */
  #sendDue(): number[] {
    const host = this.#host;
    const cancelled: number[] = [];
    const startNs = nowNs();
    this.#nextDueNs = Infinity;
    for (const [slot, failed] of this.#pieces ?? []) {
      if (failed.dueNs === Infinity) continue;
      if (host.hub.requests[slot]?.error !== undefined) {
        cancelled.push(slot);
      } else if (failed.dueNs <= startNs) {
        failed.dueNs = Infinity;
        this.count++;
        host.post(slot);
      } else {
        this.#nextDueNs = Math.min(this.#nextDueNs, failed.dueNs);
      }
    }
    // The wait was planned for other requests.
    host.wait.mode = WaitMode.look;
    return cancelled;
  }

  /** Counts a retry and returns its time, or returns undefined if there is to be none. */
  #nextTryNs(failed: FailedPiece, piece: Request, status: number, result: number): number | undefined {
    const { backend } = this.#host;
    const { pathTimeoutMs, retryDelaysMs } = backend.device;
    if (pathTimeoutMs !== undefined && isLostPath(status)) {
      return backend.describe?.(result)?.code === 'ENODEV' ? undefined : this.#awaitPath(failed, pathTimeoutMs);
    }
    // A flush that met an error may have dropped the data, and a second one would then succeed.
    const isAllowed = isFlush(piece.op) ? isTransient(status) : mayRetry(status);
    if (!isAllowed || failed.statusRetries === MAX_STATUS_RETRIES) return undefined;
    return nowNs() + retryPauseMs(status, failed.statusRetries++, retryDelaysMs) * 1e6;
  }

  /** All the pieces of one outage share its deadline, so that a long line of requests does not wait for it in turns. */
  #awaitPath(failed: FailedPiece, timeoutMs: number): number | undefined {
    const failedNs = nowNs();
    if (failedNs - this.#outageSeenNs > OUTAGE_GAP_NS) this.#outageDeadlineNs = failedNs + timeoutMs * 1e6;
    this.#outageSeenNs = failedNs;
    failed.pathDeadlineNs = Math.min(failed.pathDeadlineNs, this.#outageDeadlineNs);
    if (failedNs >= failed.pathDeadlineNs) return undefined;
    return failedNs + Math.min(2 ** failed.pathRetries++, MAX_PATH_PAUSE_MS) * 1e6;
  }

  /** Returns whether the slot had a failed piece. */
  #forget(slot: number): boolean {
    const pieces = this.#pieces;
    if (!pieces?.delete(slot)) return false;
    this.isActive = pieces.size > 0;
    if (!this.isActive) this.#nextDueNs = Infinity;
    return true;
  }
}
