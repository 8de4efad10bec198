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

/** Records every latency from 1 ns to 100 days in constant space. */
export class Histogram {
  readonly #counts = new Float64Array(BUCKETS);
  #minNs = Infinity;
  #maxNs = 0;
  #sumNs = 0;
  #sumOfSquares = 0;

  record(ns: number, count = 1): void {
    asDouble[0] = ns;
    const bucket = (asWords[1] >> SHIFT) - FIRST;
    this.#counts[Math.max(bucket, 0)] += count;
    this.#sumNs += ns * count;
    this.#sumOfSquares += ns * ns * count;
    if (ns < this.#minNs) this.#minNs = ns;
    if (ns > this.#maxNs) this.#maxNs = ns;
  }

  latencies(): Latencies {
    const buckets: [number, number][] = [];
    let total = 0;
    this.#counts.forEach((count, bucket) => {
      if (count === 0) return;
      asWords[0] = 0;
      asWords[1] = ((bucket + FIRST) << SHIFT) | (1 << (SHIFT - 1));
      buckets.push([Math.floor(asDouble[0]), count]);
      total += count;
    });
    return {
      count: total,
      minNs: total === 0 ? 0 : this.#minNs,
      maxNs: this.#maxNs,
      sumNs: this.#sumNs,
      sumOfSquares: this.#sumOfSquares,
      buckets,
    };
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
