/** What completed in each interval of a run. The last interval ends with the run, and so may be shorter. */
export interface TimeSeries {
  readonly intervalNs: number;
  readonly ios: readonly number[];
  readonly bytes: readonly number[];
}

const FIRST_INTERVAL_NS = 100e6;
const MAX_POINTS = 600;

function coarsen(values: readonly number[], factor: number): number[] {
  const sums = new Array<number>(Math.ceil(values.length / factor)).fill(0);
  values.forEach((value, index) => {
    sums[Math.floor(index / factor)] += value;
  });
  return sums;
}

/** Builds a series of bounded length: when it is full, its interval doubles. */
export class SeriesRecorder implements TimeSeries {
  static readonly DOUBLES = 2 * MAX_POINTS + 2;
  readonly #ios: Float64Array;
  readonly #bytes: Float64Array;
  /** The number of points, and how many times the interval has doubled. */
  readonly #shape: Float64Array;

  /** All its state is in `memory`, which another thread may share. Zeros there are an empty series. */
  constructor(memory: Float64Array = new Float64Array(SeriesRecorder.DOUBLES)) {
    this.#ios = memory.subarray(0, MAX_POINTS);
    this.#bytes = memory.subarray(MAX_POINTS, 2 * MAX_POINTS);
    this.#shape = memory.subarray(2 * MAX_POINTS);
  }

  get intervalNs(): number {
    return FIRST_INTERVAL_NS * 2 ** this.#shape[1];
  }

  get ios(): number[] {
    return [...this.#ios.subarray(0, this.#shape[0])];
  }

  get bytes(): number[] {
    return [...this.#bytes.subarray(0, this.#shape[0])];
  }

  add(elapsedNs: number, ios: number, bytes: number): void {
    while (elapsedNs >= this.intervalNs * MAX_POINTS) {
      for (const values of [this.#ios, this.#bytes]) {
        values.set(coarsen([...values], 2));
        values.fill(0, MAX_POINTS / 2);
      }
      this.#shape[0] = Math.ceil(this.#shape[0] / 2);
      this.#shape[1]++;
    }
    const index = Math.floor(elapsedNs / this.intervalNs);
    this.#shape[0] = Math.max(this.#shape[0], index + 1);
    this.#ios[index] += ios;
    this.#bytes[index] += bytes;
  }

  clear(): void {
    for (const values of [this.#ios, this.#bytes, this.#shape]) values.fill(0);
  }
}

/** The sum of series, each counted from its own start. */
export function mergeSeries(parts: readonly TimeSeries[]): TimeSeries {
  const intervalNs = Math.max(...parts.map((part) => part.intervalNs));
  const total = (key: 'ios' | 'bytes') => {
    const columns = parts.map((part) => coarsen(part[key], intervalNs / part.intervalNs));
    const length = Math.max(...columns.map((column) => column.length));
    return Array.from({ length }, (_, index) => columns.reduce((sum, column) => sum + (column[index] ?? 0), 0));
  };
  return { intervalNs, ios: total('ios'), bytes: total('bytes') };
}

/** Rates per second. A last interval of under half the length is left out: it is mostly the draining of the queue. */
export function ratesOf(series: TimeSeries, key: 'ios' | 'bytes', runtimeNs: number): number[] {
  const count = Math.min(series[key].length, Math.max(1, Math.round(runtimeNs / series.intervalNs)));
  return series[key].slice(0, count).map((amount, index) => {
    const lengthNs = Math.min(series.intervalNs, runtimeNs - index * series.intervalNs);
    return lengthNs > 0 ? (amount * 1e9) / lengthNs : 0;
  });
}
