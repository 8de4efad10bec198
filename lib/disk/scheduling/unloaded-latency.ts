import { fillsBuffer, movesData, type Op } from '../../base/operations.js';

/** Transfers are of one size class up to the first of these, of another up to the second, and of a third beyond it. */
const SMALL_BYTES = 16 << 10;
const MEDIUM_BYTES = 128 << 10;
const SIZES = 3;
const KINDS = 4 * SIZES;
/** This many requests under load weigh as much as all that came before, if they are faster. */
const SAMPLES_TO_HALVE = 32;

/** Sorts requests into kinds whose latencies are alike: reads, writes, durable writes and the rest, each by its size. */
export function kindOf(op: Op, lengthBytes: number, isDurable: boolean): number {
  const size = lengthBytes <= SMALL_BYTES ? 0 : lengthBytes <= MEDIUM_BYTES ? 1 : 2;
  if (fillsBuffer(op)) return size;
  return (!movesData(op) ? 3 : isDurable ? 2 : 1) * SIZES + size;
}

/**
 * Estimates how long requests would take if they did not queue in the drive. It keeps each kind apart, since otherwise a
 * round of writes after one of reads would look like a drive that is overloaded.
 */
export class UnloadedLatency {
  /** The estimates, which are 0 until a kind has been seen. */
  readonly #estimatesNs = new Float64Array(KINDS);
  /** The requests of the present round, and the sums of their latencies. */
  readonly #counts = new Int32Array(KINDS);
  readonly #sumsNs = new Float64Array(KINDS);

  add(kind: number, sample: { readonly latencyNs: number }): void {
    this.#counts[kind]++;
    this.#sumsNs[kind] += sample.latencyNs;
  }

  /**
   * Learns from a round, and returns the sum of the estimates for its requests. An estimate rises only after a round at
   * the least depth. It falls in steps, because a few requests can miss the slow ones by chance.
   */
  endRound(wasUnloaded: boolean): number {
    let totalNs = 0;
    for (let kind = 0; kind < KINDS; kind++) {
      const count = this.#counts[kind];
      if (count === 0) continue;
      const meanNs = this.#sumsNs[kind] / count;
      const beforeNs = this.#estimatesNs[kind];
      const weight = wasUnloaded ? 0.5 : count / (count + SAMPLES_TO_HALVE);
      if (meanNs < beforeNs) this.#estimatesNs[kind] += (meanNs - beforeNs) * weight;
      else if (wasUnloaded || beforeNs === 0) this.#estimatesNs[kind] = meanNs;
      totalNs += count * this.#estimatesNs[kind];
    }
    this.clearRound();
    return totalNs;
  }

  clearRound(): void {
    this.#counts.fill(0);
    this.#sumsNs.fill(0);
  }
}
