import { byOp, movesData, type Op } from '../base/operations.js';
import type { Clock } from '../base/request.js';
import { newWriteCount, slowdownOfWrite, type WriteCliff, type WriteCount } from './cliff.js';
import { RandomStream } from './random.js';
import type { DriveSettings, LatencyChange } from './settings.js';

/** Which operations use up fresh blocks. Writing zeroes only changes the drive's map. */
const USES_BLOCKS = byOp({ read: false, write: true, flush: false, trim: false, writeZeroes: false });

/** When a drive would finish each request. It has no clock of its own, so it serves real and virtual time alike. */
export class DeviceModel {
  /** When the request last given to `accept` completes. */
  dueNs = 0;
  /** Whether that request fails. */
  failed = false;

  readonly #settings: DriveSettings;
  readonly #traceNs: Float64Array | undefined;
  readonly #usualNs: Float64Array;
  readonly #gapNs: number;
  readonly #nsPerByte: number;
  readonly #jitter: RandomStream;
  readonly #errors: RandomStream;
  readonly #wear: { readonly cliff: WriteCliff; readonly count: WriteCount } | undefined;
  #ios = 0;
  #traceIndex = 0;
  #firstNs = 0;
  #freeAtNs = 0;
  #nextStep = 0;
  #step: LatencyChange = { factor: 1, fixedNs: 0 };

  /**
   * Reads and writes take their latencies from `traceNs` in turn, and start it again at its end. Models that are given
   * the same `writeCount` go down their write cliff together.
   */
  constructor(settings: DriveSettings, traceNs?: Float64Array, writeCount?: WriteCount) {
    const flushNs = settings.flushNs ?? settings.writeNs;
    this.#settings = settings;
    this.#traceNs = traceNs;
    this.#wear = settings.cliff && { cliff: settings.cliff, count: writeCount ?? newWriteCount() };
    this.#usualNs = Float64Array.from(
      byOp({
        read: settings.readNs,
        write: settings.writeNs,
        flush: flushNs,
        trim: flushNs,
        writeZeroes: settings.writeNs,
      }),
    );
    this.#gapNs = 1e9 / settings.iops;
    this.#nsPerByte = 1e9 / settings.bytesPerSecond;
    this.#jitter = new RandomStream(settings.seed, 0);
    this.#errors = new RandomStream(settings.seed, 1);
  }

  /** Takes the next request, and sets `dueNs` and `failed`. */
  accept(op: Op, lengthBytes: number, clock: Clock): void {
    const { jitter, spike, errorShare } = this.#settings;

    if (this.#ios === 0) this.#firstNs = clock.nowNs;
    this.#takeSteps(clock);
    this.#ios++;

    let latencyNs = this.#usualNs[op];
    if (this.#traceNs !== undefined && movesData(op)) {
      latencyNs = this.#traceNs[this.#traceIndex++];
      if (this.#traceIndex === this.#traceNs.length) this.#traceIndex = 0;
    }
    latencyNs = latencyNs * this.#step.factor + this.#step.fixedNs;
    if (spike !== undefined && (clock.nowNs - this.#firstNs) % spike.everyNs >= spike.everyNs - spike.forNs) {
      latencyNs = latencyNs * spike.factor + spike.fixedNs;
    }
    const jitterNs = latencyNs * jitter.factor + jitter.fixedNs;
    if (jitterNs > 0) latencyNs = Math.max(0, latencyNs + jitterNs * (2 * this.#jitter.next() - 1));

    // The IOPS and bandwidth limits act as a single server that admits one request at a time. Once admitted, requests
    // wait out their latencies in parallel.
    const transferNs = movesData(op) ? lengthBytes * this.#nsPerByte : 0;
    const startNs = Math.max(clock.nowNs, this.#freeAtNs);
    const wear = this.#wear;
    const slowdown = wear !== undefined && USES_BLOCKS[op] ? slowdownOfWrite(wear.cliff, wear.count, lengthBytes) : 1;
    this.#freeAtNs = startNs + Math.max(this.#gapNs, transferNs) * slowdown;
    this.dueNs = startNs + transferNs * slowdown + latencyNs * slowdown;
    this.failed = errorShare > 0 && this.#errors.next() < errorShare;
  }

  #takeSteps(clock: Clock): void {
    const { steps } = this.#settings;
    while (this.#nextStep < steps.length) {
      const step = steps[this.#nextStep];
      if (this.#ios < step.afterIos || clock.nowNs - this.#firstNs < step.afterNs) return;
      this.#step = step;
      this.#nextStep++;
    }
  }
}
