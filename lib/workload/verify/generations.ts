// Finds stale blocks among those that an earlier job wrote, whose time is not known beforehand.

import { MAX_LISTED_BLOCKS } from '../results/result.js';
import type { RequestExtent } from '../run/sender.js';
import { Field, HEADER_DOUBLES, SECTOR_DOUBLES } from './sector.js';

const MAX_GENERATIONS = 64;

/** A block to be checked, with its place in the order in which the blocks were asked for. */
export interface CheckedBlock extends RequestExtent {
  readonly sequence: number;
}

/** Some blocks of one file, of which only the number and the bounds are kept. */
interface BlockRun extends CheckedBlock {
  length: number;
  position: number;
  count: number;
}

/** The blocks of one file that passed their check, and that the same pass of an earlier job wrote. */
interface Generation {
  readonly file: number;
  readonly header: Float64Array;
  /** The first `MAX_LISTED_BLOCKS` blocks, by position. */
  readonly blocks: Map<number, CheckedBlock>;
  rest: BlockRun | undefined;
  lastSequence: number;
  lastAdded?: CheckedBlock;
}

/** Blocks that are older than they should be. Unless `count` is 1, only their bounds are known. */
export interface OldBlocks extends CheckedBlock {
  readonly count: number;
  readonly detail: string;
}

export function describeWriter(header: Float64Array): string {
  const time = new Date(header[Field.epoch]).toJSON();
  return `pass ${header[Field.pass] + 1} of the job that started at ${time}`;
}

function compareAges({ header: a }: Generation, { header: b }: Generation): number {
  return a[Field.epoch] - b[Field.epoch] || a[Field.pass] - b[Field.pass];
}

export class Generations {
  readonly #all: Generation[] = [];
  readonly #limit: number;

  constructor(files: number) {
    this.#limit = MAX_GENERATIONS + files;
  }

  /** The newest pass that left a block, and the place of the last such block in the order of checking. */
  get newest(): { readonly pass: number; readonly lastSequence: number } | undefined {
    const newest = this.#all.toSorted(compareAges).at(-1);
    if (newest === undefined) return undefined;
    const ofThatPass = this.#all.filter((other) => compareAges(other, newest) === 0);
    return { pass: newest.header[Field.pass], lastSequence: Math.max(...ofThatPass.map((each) => each.lastSequence)) };
  }

  /** Notes who wrote a sound sector of a block. */
  add(doubles: Float64Array, sector: number, block: CheckedBlock): void {
    const { file, position, length, sequence } = block;
    const at = sector * SECTOR_DOUBLES;
    const same = (other: Generation) =>
      other.file === file &&
      other.header[Field.epoch] === doubles[at + Field.epoch] &&
      other.header[Field.pass] === doubles[at + Field.pass] &&
      other.header[Field.coverStart] === doubles[at + Field.coverStart];
    let generation = this.#all.find(same);
    if (generation === undefined) {
      if (this.#all.length >= this.#limit) return;
      const header = doubles.slice(at, at + HEADER_DOUBLES);
      generation = { file, header, blocks: new Map(), rest: undefined, lastSequence: 0 };
      this.#all.push(generation);
    }
    const isKnown = generation.lastAdded === block || generation.blocks.has(position);
    generation.lastAdded = block;
    generation.lastSequence = Math.max(generation.lastSequence, sequence);
    if (isKnown) return;
    if (generation.blocks.size < MAX_LISTED_BLOCKS) {
      generation.blocks.set(position, block);
      return;
    }
    generation.rest ??= { ...block, count: 0 };
    const { rest } = generation;
    const end = Math.max(rest.position + rest.length, position + length);
    rest.position = Math.min(rest.position, position);
    rest.length = end - rest.position;
    rest.count++;
  }

  /** A block is too old if another block's header shows that a later pass set out to overwrite it. */
  *tooOld(): Generator<OldBlocks> {
    for (const generation of this.#all) {
      const { file, header, blocks, rest } = generation;
      const later = this.#all.filter((other) => other.file === file && compareAges(other, generation) > 0);
      for (const block of [...blocks.values(), ...(rest ? [rest] : [])]) {
        const cover = later.find(
          ({ header: theirs }) =>
            theirs[Field.coverStart] <= block.position && block.position + block.length <= theirs[Field.coverEnd],
        );
        if (cover === undefined) continue;
        const detail = `it is from ${describeWriter(header)}, but ${describeWriter(cover.header)} wrote over it, unless that was cut short`;
        yield { count: 1, ...block, detail };
      }
    }
  }
}
