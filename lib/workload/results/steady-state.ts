import { total } from '../../base/statistics.js';
import type { SteadyStateSettings } from '../jobs/fields/steady-state.js';
import { judgeWindow, type SteadySample, samplesInWindow } from './steady-criterion.js';
import { unsteadyWarning } from './steady-wording.js';

const MAX_POINTS = 600;

/** Whether a job reached its steady state, and how. It is plain data. */
export interface SteadyStateResult {
  readonly settings: SteadyStateSettings;
  readonly isAttained: boolean;
  /** The latest samples, oldest first. There are too few to judge if the job ended early. */
  readonly window: readonly SteadySample[];
  /** The whole way from the job's start. In a long job, each point stands for several samples. */
  readonly series: readonly SteadySample[];
  readonly warnings: readonly string[];
}

/** The sum of the samples that make one point of the series. */
interface PointSum {
  samples: number;
  endNs: number;
  iops: number;
  bytesPerSecond: number;
  /** Each sample's latency is weighted by its IOPS. */
  weightedLatencyNs: number;
}

function addPoints(points: readonly PointSum[]): PointSum {
  const sum = (key: keyof PointSum) => total(points.map((point) => point[key]));
  return {
    samples: sum('samples'),
    endNs: points[points.length - 1].endNs,
    iops: sum('iops'),
    bytesPerSecond: sum('bytesPerSecond'),
    weightedLatencyNs: sum('weightedLatencyNs'),
  };
}

/** Takes a job's samples as they come, in bounded memory, until a window of them is steady. */
export class SteadyStateRecorder {
  isAttained = false;

  readonly #name: string;
  readonly #settings: SteadyStateSettings;
  readonly #window: SteadySample[] = [];
  #points: PointSum[] = [];
  #samplesPerPoint = 1;

  constructor(name: string, settings: SteadyStateSettings) {
    this.#name = name;
    this.#settings = settings;
  }

  /** A sample that began within `steadystate_ramp_time` is part of the way, and of no window. */
  add(sample: SteadySample): void {
    this.#addToSeries(sample);
    if (sample.endNs - this.#settings.intervalNs < this.#settings.rampNs) return;
    if (this.#window.push(sample) > samplesInWindow(this.#settings)) this.#window.shift();
    this.isAttained = judgeWindow(this.#settings, this.#window)?.isSteady ?? false;
  }

  /** A job that is still running may yet settle, and so has no warning. */
  result(hasEnded: boolean): SteadyStateResult {
    const [settings, window] = [this.#settings, [...this.#window]];
    const series = this.#points.map(({ samples, endNs, iops, bytesPerSecond, weightedLatencyNs }) => ({
      endNs,
      iops: iops / samples,
      bytesPerSecond: bytesPerSecond / samples,
      latencyNs: weightedLatencyNs / (iops || 1),
    }));
    const warnings = hasEnded && !this.isAttained ? [unsteadyWarning(this.#name, settings, window)] : [];
    return { settings, isAttained: this.isAttained, window, series, warnings };
  }

  #addToSeries({ endNs, iops, bytesPerSecond, latencyNs }: SteadySample): void {
    const point = { samples: 1, endNs, iops, bytesPerSecond, weightedLatencyNs: latencyNs * iops };
    const points = this.#points;
    const last = points.at(-1);
    if (last !== undefined && last.samples < this.#samplesPerPoint) {
      points[points.length - 1] = addPoints([last, point]);
      return;
    }
    if (points.length === MAX_POINTS) {
      this.#points = Array.from({ length: MAX_POINTS / 2 }, (_, at) => addPoints(points.slice(2 * at, 2 * at + 2)));
      this.#samplesPerPoint *= 2;
    }
    this.#points.push(point);
  }
}
