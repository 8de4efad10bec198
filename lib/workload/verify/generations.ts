// Finds stale blocks among those that an earlier job wrote, whose time is not known beforehand.

import { MAX_LISTED_BLOCKS } from '../results/result.js';
import { Field, HEADER_DOUBLES, SECTOR_DOUBLES } from './sector.js';

const MAX_GENERATIONS = 64;

/** The blocks of one file that passed their check, and that the same pass of an earlier job wrote. */
interface Generation {
  readonly file: number;
  readonly header: Float64Array;
  /** The length of each block, by position. Only the first `MAX_LISTED_BLOCKS` blocks are kept. */
  readonly blocks: Map<number, number>;
}

export function describeWriter(header: Float64Array): string {
  const time = new Date(header[Field.epoch]).toJSON();
  return `pass ${header[Field.pass] + 1} of the job that started at ${time}`;
}

function isNewer(a: Float64Array, b: Float64Array): boolean {
  return (a[Field.epoch] - b[Field.epoch] || a[Field.pass] - b[Field.pass]) > 0;
}

export class Generations {
  readonly #all: Generation[] = [];
  readonly #limit: number;

  constructor(files: number) {
    this.#limit = MAX_GENERATIONS + files;
  }

  /** Notes who wrote a sound sector of the block at `position`. */
  add(doubles: Float64Array, sector: number, file: number, position: number, length: number): void {
    const at = sector * SECTOR_DOUBLES;
    const same = (other: Generation) =>
      other.file === file &&
      other.header[Field.epoch] === doubles[at + Field.epoch] &&
      other.header[Field.pass] === doubles[at + Field.pass] &&
      other.header[Field.coverStart] === doubles[at + Field.coverStart];
    let generation = this.#all.find(same);
    if (generation === undefined) {
      if (this.#all.length >= this.#limit) return;
      generation = { file, header: doubles.slice(at, at + HEADER_DOUBLES), blocks: new Map() };
      this.#all.push(generation);
    }
    if (generation.blocks.size < MAX_LISTED_BLOCKS) generation.blocks.set(position, length);
  }

  /** A block is stale if another block's header shows that a later pass should have overwritten it. */
  *stale(): Generator<{ file: number; position: number; length: number; detail: string }> {
    for (const { file, header, blocks } of this.#all) {
      const later = this.#all.filter((other) => other.file === file && isNewer(other.header, header));
      for (const [position, length] of blocks) {
        const cover = later.find(
          (other) => other.header[Field.coverStart] <= position && position + length <= other.header[Field.coverEnd],
        );
        if (cover === undefined) continue;
        const detail = `it is from ${describeWriter(header)}, but ${describeWriter(cover.header)} wrote over it`;
        yield { file, position, length, detail };
      }
    }
  }
}
