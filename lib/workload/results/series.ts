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
  intervalNs = FIRST_INTERVAL_NS;
  ios: number[] = [];
  bytes: number[] = [];

  add(elapsedNs: number, ios: number, bytes: number): void {
    while (elapsedNs >= this.intervalNs * MAX_POINTS) {
      this.intervalNs *= 2;
      this.ios = coarsen(this.ios, 2);
      this.bytes = coarsen(this.bytes, 2);
    }
    const index = Math.floor(elapsedNs / this.intervalNs);
    while (this.ios.length <= index) {
      this.ios.push(0);
      this.bytes.push(0);
    }
    this.ios[index] += ios;
    this.bytes[index] += bytes;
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
