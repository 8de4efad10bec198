/** A distribution of latencies, as plain data. */
export interface Latencies {
  readonly count: number;
  readonly minNs: number;
  readonly maxNs: number;
  readonly sumNs: number;
  readonly sumOfSquares: number;
  /** The buckets that are not empty, in rising order. A bucket's `ns` is within 0.4% of all that it counts. */
  readonly buckets: readonly (readonly [ns: number, count: number])[];
}

// A double's exponent and first 7 bits of fraction number its bucket: 128 buckets to each power of two.
const FRACTION_BITS = 7;
const SHIFT = 20 - FRACTION_BITS;
const FIRST = 1023 << FRACTION_BITS;
const BUCKETS = 53 << FRACTION_BITS;
const asDouble = new Float64Array(1);
const asWords = new Int32Array(asDouble.buffer);

// These follow the buckets in a histogram's memory.
const COUNT = 0;
const MIN = 1;
const MAX = 2;
const SUM = 3;
const SQUARES = 4;

/** Records every latency from 1 ns to 100 days in constant space. */
export class Histogram {
  static readonly DOUBLES = BUCKETS + 5;
  readonly #counts: Float64Array;
  readonly #totals: Float64Array;

  /** All its state is in `memory`, which another thread may share. Zeros there are an empty histogram. */
  constructor(memory: Float64Array = new Float64Array(Histogram.DOUBLES)) {
    this.#counts = memory.subarray(0, BUCKETS);
    this.#totals = memory.subarray(BUCKETS);
  }

  get sumNs(): number {
    return this.#totals[SUM];
  }

  record(ns: number, count = 1): void {
    const totals = this.#totals;
    asDouble[0] = ns;
    const bucket = (asWords[1] >> SHIFT) - FIRST;
    this.#counts[Math.max(bucket, 0)] += count;
    if (ns < totals[MIN] || totals[COUNT] === 0) totals[MIN] = ns;
    if (ns > totals[MAX]) totals[MAX] = ns;
    totals[COUNT] += count;
    totals[SUM] += ns * count;
    totals[SQUARES] += ns * ns * count;
  }

  clear(): void {
    if (this.#totals[COUNT] === 0) return;
    this.#counts.fill(0);
    this.#totals.fill(0);
  }

  latencies(): Latencies {
    const buckets: [number, number][] = [];
    let total = 0;
    const [recorded, minNs, maxNs, sumNs, sumOfSquares] = this.#totals;
    this.#counts.subarray(0, recorded === 0 ? 0 : BUCKETS).forEach((count, bucket) => {
      if (count === 0) return;
      asWords[0] = 0;
      asWords[1] = ((bucket + FIRST) << SHIFT) | (1 << (SHIFT - 1));
      buckets.push([Math.floor(asDouble[0]), count]);
      total += count;
    });
    return { count: total, minNs, maxNs, sumNs, sumOfSquares, buckets };
  }
}

/**
 * The smallest latency that `percent` of the requests did not exceed. It never lies outside the minimum and maximum.
 */
export function percentileNs(latencies: Latencies, percent: number): number {
  // 99.9% of 1000 is 999.0000000000001 in floating point.
  const rank = Math.ceil(((latencies.count * percent) / 100) * (1 - Number.EPSILON * 4));
  if (rank >= latencies.count) return latencies.maxNs;
  let seen = 0;
  for (const [ns, count] of latencies.buckets) {
    seen += count;
    if (seen >= rank) return Math.min(Math.max(ns, latencies.minNs), latencies.maxNs);
  }
  return latencies.maxNs;
}

export function meanNs({ count, sumNs }: Latencies): number {
  return count === 0 ? 0 : sumNs / count;
}

export function deviationNs({ count, sumNs, sumOfSquares }: Latencies): number {
  return count < 2 ? 0 : Math.sqrt(Math.max(0, sumOfSquares - (sumNs * sumNs) / count) / (count - 1));
}

export function mergeLatencies(all: readonly Latencies[]): Latencies {
  const parts = all.filter((part) => part.count > 0);
  const counts = new Map<number, number>();
  for (const [ns, count] of parts.flatMap((part) => part.buckets)) counts.set(ns, (counts.get(ns) ?? 0) + count);
  return {
    count: parts.reduce((sum, part) => sum + part.count, 0),
    minNs: parts.length === 0 ? 0 : Math.min(...parts.map((part) => part.minNs)),
    maxNs: Math.max(0, ...parts.map((part) => part.maxNs)),
    sumNs: parts.reduce((sum, part) => sum + part.sumNs, 0),
    sumOfSquares: parts.reduce((sum, part) => sum + part.sumOfSquares, 0),
    buckets: [...counts].sort(([a], [b]) => a - b),
  };
}
