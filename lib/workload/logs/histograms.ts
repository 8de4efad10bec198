// fio's log of completion latency histograms. A line is "time in ms, direction, block size" and a count for each bin.

import type { LogSettings } from '../jobs/fields/logs.js';
import { type CompletionLog, LOG_DIRECTIONS, type LoggedRequest } from './completion.js';
import { LogFile, MAX_FIELD_BYTES } from './log-file.js';
import { LogWindows, type WindowSums } from './windows.js';

const BINS_PER_OCTAVE = 64;
const BINS = 29 * BINS_PER_OCTAVE;
/** The last bin ends here, and also takes all that is longer. */
const END_NS = 2 ** 34;

/** Up to 128 ns a bin is 1 ns wide, and the width doubles with each later power of two. */
function binOf(latencyNs: number): number {
  if (latencyNs >= END_NS) return BINS - 1;
  const doublings = 32 - Math.clz32(latencyNs / (2 * BINS_PER_OCTAVE));
  return doublings * BINS_PER_OCTAVE + Math.floor(latencyNs / (1 << doublings));
}

/** A window's histogram for each direction. */
class BinSums implements WindowSums<BinSums> {
  readonly counts: Float64Array;
  /** The size of each direction's last request; -1 if it had none. */
  readonly lastBytes = new Int32Array(LOG_DIRECTIONS).fill(-1);

  constructor(bins: number) {
    this.counts = new Float64Array(LOG_DIRECTIONS * bins);
  }

  add({ counts, lastBytes }: BinSums): void {
    for (let at = 0; at < counts.length; at++) this.counts[at] += counts[at];
    for (let each = 0; each < LOG_DIRECTIONS; each++)
      if (this.lastBytes[each] < 0) this.lastBytes[each] = lastBytes[each];
  }

  clear(): void {
    this.counts.fill(0);
    this.lastBytes.fill(-1);
  }
}

/** A log with a line for each window and each direction that had a request in it. */
export class HistogramLog implements CompletionLog {
  originMs = 0;
  readonly #file: LogFile;
  readonly #coarseness: number;
  readonly #bins: number;
  readonly #windows: LogWindows<BinSums>;

  constructor(path: string, { histogramNs, coarseness }: LogSettings) {
    this.#coarseness = coarseness;
    this.#bins = BINS >> coarseness;
    this.#file = new LogFile(path, (3 + this.#bins) * MAX_FIELD_BYTES);
    this.#windows = new LogWindows(
      histogramNs,
      () => new BinSums(this.#bins),
      (sums, endNs) => this.#writeWindow(sums, endNs),
    );
  }

  record({ direction, bytes, submittedNs, completedNs }: LoggedRequest): void {
    const { counts, lastBytes } = this.#windows.at(completedNs);
    counts[direction * this.#bins + (binOf(completedNs - submittedNs) >> this.#coarseness)]++;
    lastBytes[direction] = bytes;
  }

  close(elapsedNs: number): void {
    try {
      this.#windows.close(elapsedNs);
    } finally {
      this.#file.close();
    }
  }

  #writeWindow({ counts, lastBytes }: BinSums, endNs: number): void {
    const file = this.#file;
    for (let direction = 0; direction < LOG_DIRECTIONS; direction++) {
      if (lastBytes[direction] < 0) continue;
      const last = (direction + 1) * this.#bins - 1;
      file.field(this.originMs + endNs / 1e6);
      file.field(direction);
      file.field(lastBytes[direction]);
      for (let at = direction * this.#bins; at < last; at++) file.field(counts[at]);
      file.number(counts[last]);
      file.endLine();
    }
  }
}
