/**
 * Keeps new writes and trims behind those that closed connections have left at the disk. No host hears when such a
 * command ends, so none can order its own after it, and one that landed late would undo whatever came in between.
 */
export class Barrier {
  #orphans = 0;
  readonly #waiters = new Set<() => void>();

  get raised(): boolean {
    return this.#orphans > 0;
  }

  /** Notes that a connection closed while the disk had `count` of its writes and trims. */
  orphan(count: number): void {
    this.#orphans += count;
  }

  /** Notes that the disk has finished one of them. */
  finishOrphan(): void {
    if (--this.#orphans > 0) return;
    for (const waiter of this.#waiters) waiter();
    this.#waiters.clear();
  }

  /** Calls `waiter` once, when the last orphan has finished, however often it was given. */
  wait(waiter: () => void): void {
    this.#waiters.add(waiter);
  }

  cancel(waiter: () => void): void {
    this.#waiters.delete(waiter);
  }
}
