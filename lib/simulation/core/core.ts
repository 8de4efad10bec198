import { MAX_DEPTH, Mark } from '../../base/request.js';
import type { InterruptingDrive } from './drive.js';

/** What each piece of work costs the core. */
export interface CoreCosts {
  /** Entering and leaving the interrupt handler. */
  readonly interruptNs: number;
  /** Each completion that the handler reaps. */
  readonly reapNs: number;
  /** Each request that a thread prepares and submits. */
  readonly submitNs: number;
  readonly systemCallNs: number;
  /** Running a thread in place of another, or of none. */
  readonly switchNs: number;
}

/** One of fio's threads, which reads 4 KiB blocks. */
export interface FioReader {
  /** `'sync'` calls read(), and `'async'` calls io_submit() and io_getevents(). */
  readonly kind: 'sync' | 'async';
  /** The mark of the last request of each call. */
  readonly lastMark: Mark;
  readonly depth: number;
  /** How many it submits, and later collects, in one call. */
  readonly batch: number;
  readonly rateIops?: number;
}

interface ReaderFigures {
  readonly iops: number;
  /** The mean; null if there is no such reader. */
  readonly latencyNs: number | null;
}

export interface CoreFigures extends Record<FioReader['kind'], ReaderFigures> {
  readonly interruptsPerSecond: number;
  readonly cpuShare: number;
}

interface ThreadState {
  readonly reader: FioReader;
  /** When each request that the handler has reaped was submitted. */
  readonly reaped: number[];
  /** It can run once `reaped` has this many, and once `wakeAtNs` has come. */
  needs: number;
  wakeAtNs: number;
}

interface Thread extends ThreadState {
  /** Yields the CPU time of each step. */
  readonly steps: Generator<number, never>;
}

/**
 * Simulates one CPU core, in virtual time, that runs fio's reader threads and the drive's interrupt handler. An
 * interrupt preempts the running thread at once. A sync reader preempts an async one between two of its steps, because
 * Linux favours the thread that sleeps more. Otherwise a thread runs until it blocks.
 */
export class SimulatedCore {
  readonly #drive: InterruptingDrive;
  readonly #costs: CoreCosts;
  readonly #threads: Thread[];
  readonly #freeSlots = Array.from({ length: MAX_DEPTH }, (_, slot) => slot);
  readonly #requests: { thread: ThreadState; startNs: number }[] = [];
  #running: Thread | undefined;
  #nowNs = 0;
  #counts = emptyCounts();

  constructor(drive: InterruptingDrive, costs: CoreCosts, readers: readonly FioReader[]) {
    this.#drive = drive;
    this.#costs = costs;
    this.#threads = readers.map((reader) => {
      const state = { reader, reaped: [], needs: 0, wakeAtNs: 0 };
      return Object.assign(state, { steps: this.#read(state) });
    });
  }

  /** Runs on for `durationNs`, and returns the figures of that time alone. */
  run(durationNs: number): CoreFigures {
    const startNs = this.#nowNs;
    this.#counts = emptyCounts();
    while (this.#nowNs < startNs + durationNs) this.#step(startNs + durationNs);
    const { sync, async, interrupts, idleNs } = this.#counts;
    const elapsedNs = this.#nowNs - startNs;
    const outcome = ({ ios, latencyNs }: typeof sync) => ({
      iops: (ios * 1e9) / elapsedNs,
      latencyNs: ios > 0 ? latencyNs / ios : null,
    });
    return {
      sync: outcome(sync),
      async: outcome(async),
      interruptsPerSecond: (interrupts * 1e9) / elapsedNs,
      cpuShare: 1 - idleNs / elapsedNs,
    };
  }

  *#read(thread: ThreadState): Generator<number, never> {
    const { kind, depth, batch, rateIops = Infinity } = thread.reader;
    for (let inFlight = 0; ; inFlight -= batch) {
      for (; inFlight < depth; inFlight += batch) {
        thread.wakeAtNs += (batch * 1e9) / rateIops;
        yield 0;
        const startNs = this.#nowNs;
        yield this.#costs.systemCallNs;
        for (let count = 0; count < batch; count++) yield this.#costs.submitNs;
        this.#ringDoorbell(thread, startNs);
      }
      if (kind === 'async') yield this.#costs.systemCallNs;
      thread.needs = batch;
      yield 0;
      thread.needs = 0;
      for (const startNs of thread.reaped.splice(0, batch)) {
        this.#counts[kind].ios++;
        this.#counts[kind].latencyNs += this.#nowNs - startNs;
      }
    }
  }

  #ringDoorbell(thread: ThreadState, startNs: number): void {
    const { batch, lastMark } = thread.reader;
    this.#freeSlots.splice(-batch).forEach((slot, index) => {
      this.#requests[slot] = { thread, startNs };
      this.#drive.read(slot, index === batch - 1 ? lastMark : Mark.none, this.#nowNs);
    });
  }

  #step(endNs: number): void {
    const runnable = this.#threads.filter((one) => one.reaped.length >= one.needs && one.wakeAtNs <= this.#nowNs);
    const next =
      runnable.find((one) => one.reader.kind === 'sync') ??
      runnable.find((one) => one === this.#running) ??
      runnable[0];
    if (next === undefined) {
      this.#running = undefined;
      this.#idle(Math.min(endNs, ...this.#threads.map((one) => (one.wakeAtNs > this.#nowNs ? one.wakeAtNs : endNs))));
    } else if (next !== this.#running) {
      this.#running = next;
      // It goes to the back of the run queue.
      this.#threads.push(...this.#threads.splice(this.#threads.indexOf(next), 1));
      this.#work(this.#costs.switchNs);
    } else {
      this.#work(next.steps.next().value);
    }
  }

  #idle(untilNs: number): void {
    const wokenNs = Math.min(untilNs, this.#drive.runToInterrupt(untilNs));
    this.#counts.idleNs += wokenNs - this.#nowNs;
    this.#nowNs = wokenNs;
    this.#handleInterrupts();
  }

  /** Spends `costNs` on the running thread, and whatever interrupts take meanwhile. */
  #work(costNs: number): void {
    for (let leftNs = costNs; leftNs > 0; ) {
      const spentNs = Math.min(leftNs, this.#drive.runToInterrupt(this.#nowNs + leftNs) - this.#nowNs);
      this.#nowNs += spentNs;
      leftNs -= spentNs;
      this.#handleInterrupts();
    }
  }

  /** Interrupts that the drive raises while the handler runs merge into one, which follows it. */
  #handleInterrupts(): void {
    const drive = this.#drive;
    while (drive.raised.length > 0) {
      const slots = drive.raised.splice(0);
      this.#counts.interrupts++;
      this.#nowNs += this.#costs.interruptNs + slots.length * this.#costs.reapNs;
      for (const slot of slots) this.#requests[slot].thread.reaped.push(this.#requests[slot].startNs);
      this.#freeSlots.push(...slots);
      while (drive.runToInterrupt(this.#nowNs) !== Infinity);
    }
  }
}

function emptyCounts() {
  return { sync: { ios: 0, latencyNs: 0 }, async: { ios: 0, latencyNs: 0 }, interrupts: 0, idleNs: 0 };
}
