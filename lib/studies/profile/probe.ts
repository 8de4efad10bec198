// The loops of `qpair profile`. They only read, and run on the calling thread so that its counters cover them exactly.
import { sentenceOf } from '../../base/finding.js';
import { Histogram, percentileNs } from '../../base/histogram.js';
import { nowNs } from '../../base/system.js';
import { type Disk, type DiskInfo, open } from '../../index.js';
import { failureToClose } from '../../workload/plan/closing.js';
import { ReadLoop } from '../read-loop.js';
import { type CycleCounter, type Cycles, deviceInterrupts } from './counters.js';

export interface ReadSetup {
  readonly target: string;
  readonly blockBytes: number;
  /** Reads fall in this much of the start of the target. */
  readonly spanBytes: number;
  readonly direct: boolean;
  readonly depth: number;
  readonly policy: 'interrupt' | 'poll';
  readonly durationNs: number;
  /** Where a failure to close the target is noted. */
  readonly warnings: Set<string>;
}

/** What a loop did and used. All but `interrupts` is of the whole process. */
export interface Usage {
  readonly ios: number;
  /** Waits that returned completions. */
  readonly turns: number;
  readonly elapsedNs: number;
  readonly userNs: number;
  readonly kernelNs: number;
  readonly wakeups: number;
  readonly systemCalls: number;
  readonly switches: number;
  readonly interrupts: number | undefined;
  readonly cycles: Cycles | undefined;
}

export const WARM_UP_SHARE = 0.2;
const MAX_CHUNK = 32;
/** The ways in which `qpair profile` drives a read loop, and the measuring of what they use. */
export class ProfileLoop extends ReadLoop {
  readonly info: DiskInfo;
  readonly #disk: Disk;

  constructor(disk: Disk, { blockBytes, spanBytes }: ReadSetup) {
    super(disk, blockBytes, spanBytes);
    this.info = disk.info;
    this.#disk = disk;
  }

  /** Sends `depth` reads at once and waits for them all, again and again. */
  runBatches(untilNs: number, untilIos = Infinity): void {
    const depth = this.depth;
    do {
      for (let slot = 0; slot < depth; slot++) this.stage(slot);
      while (this.batch.inFlight > 0) this.reap(this.batch.inFlight);
    } while (nowNs() < untilNs && this.ios < untilIos);
  }

  /**
   * Keeps the queue full until `untilNs`, and until at least `depth` reads have completed. It resubmits in small
   * batches, so that the drive is not left idle while a large one is prepared.
   */
  runFull(untilNs: number): void {
    const batch = this.batch;
    const depth = this.depth;
    const chunk = Math.min(MAX_CHUNK, Math.ceil(depth / 4));
    const untilIos = this.ios + depth;
    if (batch.inFlight === 0) for (let slot = 0; slot < depth; slot++) this.stage(slot);
    do {
      const count = this.reap(1);
      for (let index = 0, unsent = 0; index < count; index++) {
        this.stage(batch.completed[index]);
        if (++unsent < chunk || index === count - 1) continue;
        batch.submit();
        unsent = 0;
      }
    } while (nowNs() < untilNs || this.ios < untilIos);
  }

  /** Times one read after another. Returns the medians of the whole, and of the call that sends it. */
  timeSingles(untilNs: number): { totalNs: number; submitNs: number } {
    const [totals, submits] = [new Histogram(), new Histogram()];
    let endNs: number;
    do {
      const startNs = nowNs();
      this.stage(0);
      this.batch.submit();
      const sentNs = nowNs();
      while (this.reap(1) === 0);
      endNs = nowNs();
      totals.record(endNs - startNs);
      submits.record(sentNs - startNs);
    } while (endNs < untilNs);
    return { totalNs: percentileNs(totals.latencies(), 50), submitNs: percentileNs(submits.latencies(), 50) };
  }

  /** Runs `loop` to warm up and then again to measure it. It is told when to end, and its share of the work. */
  measure(
    durationNs: number,
    counter: CycleCounter | undefined,
    loop: (untilNs: number, share: number) => void,
  ): Usage {
    loop(nowNs() + durationNs * WARM_UP_SHARE, WARM_UP_SHARE);
    const [interruptsBefore, cyclesBefore, before] = [deviceInterrupts(), counter?.read(), this.#snapshot()];
    loop(nowNs() + durationNs * (1 - WARM_UP_SHARE), 1);
    const [used, cycles, interrupts] = [this.#snapshot(), counter?.read(), deviceInterrupts()];
    for (const key of Object.keys(used) as (keyof typeof used)[]) used[key] -= before[key];
    return {
      ...used,
      interrupts: interrupts === undefined ? undefined : interrupts - (interruptsBefore ?? interrupts),
      cycles: cycles &&
        cyclesBefore && { user: cycles.user - cyclesBefore.user, kernel: cycles.kernel - cyclesBefore.kernel },
    };
  }

  #snapshot() {
    const { wakeups, systemCalls } = this.#disk.stats();
    const used = process.resourceUsage();
    return {
      ios: this.ios,
      turns: this.turns,
      elapsedNs: nowNs(),
      userNs: used.userCPUTime * 1000,
      kernelNs: used.systemCPUTime * 1000,
      wakeups,
      systemCalls,
      switches: used.voluntaryContextSwitches + used.involuntaryContextSwitches,
    };
  }
}

/** Opens the target, without write access, for as long as `body` runs. */
export async function withProfileLoop<T>(probe: ReadSetup, body: (reader: ProfileLoop) => T): Promise<T> {
  const { target, direct, depth, policy } = probe;
  const disk = await open(target, { direct, depth, policy });
  try {
    const reader = new ProfileLoop(disk, probe);
    try {
      return body(reader);
    } finally {
      reader.close();
    }
  } finally {
    const failure = await failureToClose(disk);
    if (failure !== undefined) probe.warnings.add(sentenceOf(failure));
  }
}
