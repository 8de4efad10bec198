/**
 * Holds back new writes and trims while any from a closed connection (orphans) are still in flight on the disk. No host
 * gets a completion for an orphan, so no host can order its own writes after it. Without the fence, an orphan that
 * finished late could overwrite newer data.
 */
export class OrphanFence {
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
