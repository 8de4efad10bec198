import { type BlockSizes, directionsOf, type Job } from '../jobs/job.js';
import { Permutation } from './random.js';

/** Mixed sizes repeat after this many blocks. A power of two. */
const MIXED_TABLE_LENGTH = 1024;

export function greatestCommonDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestCommonDivisor(b, a % b);
}

/** What every size is a multiple of. */
export function unitBytes(...all: BlockSizes[]): number {
  return all
    .flatMap((sizes) => ('split' in sizes ? sizes.split.map(({ bytes }) => bytes) : sizes.stepBytes))
    .reduce(greatestCommonDivisor);
}

export function smallestBytes(...all: BlockSizes[]): number {
  return Math.min(
    ...all.flatMap((sizes) => ('split' in sizes ? sizes.split.map(({ bytes }) => bytes) : sizes.minBytes)),
  );
}

export function largestBytes(...all: BlockSizes[]): number {
  const largest = (sizes: BlockSizes) =>
    'split' in sizes ? sizes.split.map(({ bytes }) => bytes) : sizes.maxBytes - (sizes.maxBytes % sizes.stepBytes);
  return Math.max(...all.flatMap(largest));
}

/** The sizes of the directions that a job uses. A trimwrite job trims what it will write. */
export function sizesOf(job: Job): BlockSizes[] {
  return job.action === 'trimwrite' ? [job.blockSizes.write] : directionsOf(job).map((each) => job.blockSizes[each]);
}

function sizeAt(sizes: BlockSizes, quantile: number): number {
  if (!('split' in sizes)) {
    const steps = Math.floor((sizes.maxBytes - sizes.minBytes) / sizes.stepBytes) + 1;
    return sizes.minBytes + sizes.stepBytes * Math.floor(quantile * steps);
  }
  let below = 0;
  for (const { bytes, share } of sizes.split) {
    below += share;
    if (quantile < below) return bytes;
  }
  return sizes.split[0].bytes;
}

/** Each size as often as its weight says, in a random order. One size makes a table of one. */
export function sizeTable(sizes: BlockSizes, seed: number): Int32Array {
  const length = unitBytes(sizes) === largestBytes(sizes) ? 1 : MIXED_TABLE_LENGTH;
  const order = new Permutation(length, seed);
  return Int32Array.from({ length }, (_, index) => sizeAt(sizes, (order.at(index) + 0.5) / length));
}
