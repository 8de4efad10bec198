import { system } from '../../base/system.js';
import { Batch, type Disk } from '../../index.js';
import { Completions, type Driver, MAX_SLEEP_NS } from './driver.js';
import type { CachedClock, Issuer } from './issuer.js';

/** Runs issuers through the batch interface. It blocks its thread until they have all finished. */
export class BatchDriver implements Driver {
  readonly ports: readonly Batch[];
  idleWakeups = 0;
  readonly #clock: CachedClock;
  #issuers: readonly Issuer[] = [];
  #completions = new Completions([]);

  constructor(disks: readonly Disk[], clock: CachedClock) {
    this.ports = disks.map((disk) => disk.batch());
    this.#clock = clock;
  }

  async run(issuers: readonly Issuer[]): Promise<void> {
    this.#issuers = issuers;
    this.#completions = new Completions(issuers);
    try {
      if (issuers.some(({ job }) => job.timesSubmission || job.reapBatch < job.depth)) while (this.#turnInSteps());
      else while (this.#turn());
    } finally {
      for (const batch of this.ports) batch.close();
    }
  }

  #turn(): boolean {
    const issuers = this.#issuers;
    const batches = this.ports;
    let again = false;
    let running = false;
    let wakeNs = Infinity;
    this.#clock.read();
    for (let index = 0; index < issuers.length; index++) {
      const issuer = issuers[index];
      if (issuer.issue()) again = true;
      if (!issuer.finished) running = true;
      if (issuer.wakeNs < wakeNs) wakeNs = issuer.wakeNs;
    }
    if (again) {
      for (let index = 0; index < batches.length; index++) batches[index].submit();
    } else if (batches.length === 1 && batches[0].inFlight > 0) {
      const wanted = issuers.length === 1 ? issuers[0].minCompletions : 1;
      const batch = batches[0];
      this.#reap(batch, wakeNs === Infinity ? batch.wait(wanted) : batch.wait(wanted, this.#msUntil(wakeNs)));
    } else if (running && this.#waitForAny(wakeNs)) {
      for (const batch of batches) if (batch.inFlight > 0) this.#reap(batch, batch.wait(0));
    }
    return running;
  }

  /**
   * A turn as fio takes it. Submitting is a call of its own, which can therefore be timed, and the issuers are given no
   * more completions at once than they ask for, so that they replace each before they see the next.
   */
  #turnInSteps(): boolean {
    const issuers = this.#issuers;
    const completions = this.#completions;
    let [again, running, hasIssued, wakeNs] = [false, false, false, Infinity];
    this.#clock.read();
    for (const issuer of issuers) {
      if (issuer.issue()) again = true;
      if (!issuer.finished) running = true;
      if (issuer.hasIssued) hasIssued = true;
      if (issuer.wakeNs < wakeNs) wakeNs = issuer.wakeNs;
    }
    if (hasIssued) {
      for (const batch of this.ports) batch.submit();
      this.#clock.read();
      for (const issuer of issuers) issuer.markSubmitted();
    }
    if (again || !running) return running;
    if (completions.held === 0) this.#waitAndHold(wakeNs);
    this.#clock.read();
    completions.deliverHeld();
    return true;
  }

  #waitAndHold(wakeNs: number): void {
    const [batch] = this.ports;
    if (this.ports.length === 1 && batch.inFlight > 0) {
      const wanted = this.#issuers.length === 1 ? this.#issuers[0].minCompletions : 1;
      this.#hold(batch, batch.wait(wanted, this.#msUntil(wakeNs)));
    } else if (this.#waitForAny(wakeNs)) {
      for (const each of this.ports) if (each.inFlight > 0) this.#hold(each, each.wait(0));
    }
  }

  #hold(batch: Batch, count: number): void {
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      try {
        this.#completions.hold(slot, batch.result(slot));
      } catch (error) {
        this.#completions.reject(slot, error);
      }
    }
  }

  /** Returns false if nothing is in flight, and it has only slept. */
  #waitForAny(wakeNs: number): boolean {
    if (this.ports.every((batch) => batch.inFlight === 0)) {
      if (wakeNs <= this.#clock.nowNs) return false;
      system().sleepUntil(Math.min(wakeNs, this.#clock.nowNs + MAX_SLEEP_NS));
      this.idleWakeups++;
      return false;
    }
    Batch.waitAny(this.ports, this.#msUntil(wakeNs));
    return true;
  }

  #msUntil(timeNs: number): number {
    return Math.max(0, timeNs - this.#clock.nowNs) * 1e-6;
  }

  #reap(batch: Batch, count: number): void {
    const { completed } = batch;
    const completions = this.#completions;
    const { slots, results } = completions;
    let succeeded = 0;
    this.#clock.read();
    for (let index = 0; index < count; index++) {
      const slot = completed[index];
      try {
        results[succeeded] = batch.result(slot);
        slots[succeeded++] = slot;
      } catch (error) {
        completions.reject(slot, error);
      }
    }
    completions.deliver(succeeded);
  }
}
