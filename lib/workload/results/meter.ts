import { Histogram } from '../../base/histogram.js';
import type { DirectionResult } from './result.js';
import { SeriesRecorder } from './series.js';

/** What is measured of one kind of request. */
export class Meter {
  readonly latency = new Histogram();
  readonly dueLatency = new Histogram();
  ios = 0;
  bytes = 0;
  readonly #series = new SeriesRecorder();
  #sampledIos = 0;
  #sampledBytes = 0;

  /** Adds what has completed since the last sample to the series, at `elapsedNs`. */
  sample(elapsedNs: number): void {
    if (this.ios === 0) return;
    this.#series.add(elapsedNs, this.ios - this.#sampledIos, this.bytes - this.#sampledBytes);
    this.#sampledIos = this.ios;
    this.#sampledBytes = this.bytes;
  }

  result(runtimeNs: number): DirectionResult {
    return {
      bytes: this.bytes,
      runtimeNs: this.ios > 0 ? runtimeNs : 0,
      latency: this.latency.latencies(),
      dueLatency: this.dueLatency.latencies(),
      series: { ...this.#series },
    };
  }
}
