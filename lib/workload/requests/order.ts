import type { AccessZone, Distribution } from '../jobs/fields/distribution.js';
import type { Direction } from '../jobs/job.js';
import { Permutation, Random } from './random.js';

/** The order in which a job visits `count` places. A lap is `count` visits. */
export interface BlockOrder {
  /** Gives the next `length` places, which must not run past the end of the lap. */
  fill(places: Float64Array, length: number): void;
  /** Starts a lap. The same seed gives the same lap. */
  restart(seed: number): void;
}

class Sequential implements BlockOrder {
  #next = 0;

  fill(places: Float64Array, length: number): void {
    for (let index = 0; index < length; index++) places[index] = this.#next + index;
    this.#next += length;
  }

  restart(): void {
    this.#next = 0;
  }
}

class Uniform implements BlockOrder {
  protected readonly count: number;
  protected readonly random = new Random(0);

  constructor(count: number) {
    this.count = count;
  }

  fill(places: Float64Array, length: number): void {
    for (let index = 0; index < length; index++) places[index] = Math.floor(this.random.fraction() * this.count);
  }

  restart(seed: number): void {
    this.random.seed(seed);
  }
}

/** Draws ranks of popularity, and scatters them so that the popular places are not neighbours. */
abstract class Skewed extends Uniform {
  readonly #places: Permutation;

  constructor(count: number, seed: number) {
    super(count);
    this.#places = new Permutation(count, seed);
  }

  override fill(places: Float64Array, length: number): void {
    for (let index = 0; index < length; index++) places[index] = this.#places.at(this.rank());
  }

  /** From 0, the most popular. */
  protected abstract rank(): number;
}

/** Rank k has a chance in proportion to 1 / k^theta. Rejection-inversion (Hörmann and Derflinger) needs no table. */
class Zipf extends Skewed {
  readonly #theta: number;
  readonly #lowest: number;
  readonly #span: number;

  constructor(count: number, seed: number, theta: number) {
    super(count, seed);
    this.#theta = theta;
    this.#lowest = this.#area(1.5) - 1;
    this.#span = this.#area(count + 0.5) - this.#lowest;
  }

  protected rank(): number {
    const rise = 1 - this.#theta;
    for (;;) {
      const area = this.#lowest + this.random.fraction() * this.#span;
      const x = Math.exp(rise === 0 ? area : Math.log1p(area * rise) / rise);
      const k = Math.min(Math.max(Math.round(x), 1), this.count);
      if (area >= this.#area(k + 0.5) - k ** -this.#theta) return k - 1;
    }
  }

  /** The integral of t^-theta from 1 to x. */
  #area(x: number): number {
    const rise = 1 - this.#theta;
    return rise === 0 ? Math.log(x) : Math.expm1(rise * Math.log(x)) / rise;
  }
}

/** A share h of the places takes a share 1 - h of the visits. */
class Pareto extends Skewed {
  readonly #power: number;

  constructor(count: number, seed: number, h: number) {
    super(count, seed);
    this.#power = Math.log(h) / Math.log1p(-h);
  }

  protected rank(): number {
    return Math.min(Math.floor(this.count * this.random.fraction() ** this.#power), this.count - 1);
  }
}

/** As in fio, the rank is the mean of twelve even draws, to which `deviation` percent of the count adds an even spread. */
class Normal extends Skewed {
  readonly #spread: number;

  constructor(count: number, seed: number, deviation: number) {
    super(count, seed);
    this.#spread = Math.min(deviation / 100, 0.5);
  }

  protected rank(): number {
    let sum = 0;
    for (let draw = 0; draw < 12; draw++) sum += this.random.fraction();
    const share = sum / 12 + this.#spread * (this.random.fraction() - 0.5);
    return Math.min(Math.max(Math.floor(share * this.count), 0), this.count - 1);
  }
}

/** Picks a zone by its share of the visits, and then any of its places. A zone past the end is the last place. */
class Zoned extends Uniform {
  readonly #zones: { readonly shareUpTo: number; readonly start: number; readonly end: number }[] = [];

  constructor({ count, bytesPerBlock }: BlockLayout, zones: readonly AccessZone[]) {
    super(count);
    let [shareUpTo, reached] = [0, 0];
    for (const { share, length } of zones) {
      const start = Math.min(Math.floor(reached), count - 1);
      shareUpTo += share;
      reached += 'bytes' in length ? length.bytes / bytesPerBlock : length.share * count;
      // Percentages may add up to a hair under a whole number of places.
      reached = Math.min(count, Number(reached.toFixed(6)));
      if (share > 0) this.#zones.push({ shareUpTo, start, end: Math.max(Math.floor(reached), start + 1) });
    }
  }

  override fill(places: Float64Array, length: number): void {
    const zones = this.#zones;
    for (let index = 0; index < length; index++) {
      const chance = this.random.fraction();
      let at = 0;
      while (at < zones.length - 1 && chance >= zones[at].shareUpTo) at++;
      places[index] = zones[at].start + Math.floor(this.random.fraction() * (zones[at].end - zones[at].start));
    }
  }
}

/** Repeats a list of places. With `strides`, each round lies one list's length further on. */
class Listed implements BlockOrder {
  readonly #count: number;
  readonly #blocks: readonly number[];
  readonly #strides: boolean;
  #step = 0;

  constructor(count: number, blocks: readonly number[], strides: boolean) {
    this.#count = count;
    this.#blocks = blocks;
    this.#strides = strides;
  }

  fill(places: Float64Array, length: number): void {
    for (let index = 0; index < length; index++, this.#step++) {
      const at = this.#step % this.#blocks.length;
      places[index] = (this.#blocks[at] + (this.#strides ? this.#step - at : 0)) % this.#count;
    }
  }

  restart(): void {
    this.#step = 0;
  }
}

/** The places that an order chooses among. */
export interface BlockLayout {
  readonly count: number;
  /** The mean distance from one to the next. */
  readonly bytesPerBlock: number;
  readonly direction: Direction;
}

export function createOrder(distribution: Distribution | undefined, layout: BlockLayout, seed: number): BlockOrder {
  const { count } = layout;
  switch (distribution?.kind) {
    case undefined:
      return new Sequential();
    case 'once':
      return new Permutation(count, seed);
    case 'uniform':
      return new Uniform(count);
    case 'zipf':
      return new Zipf(count, seed, distribution.parameter);
    case 'pareto':
      return new Pareto(count, seed, distribution.parameter);
    case 'normal':
      return new Normal(count, seed, distribution.parameter);
    case 'zoned': {
      const zones = distribution.zones[layout.direction];
      return zones === undefined ? new Uniform(count) : new Zoned(layout, zones);
    }
    case 'sequence':
      return new Listed(count, distribution.blocks, distribution.strides);
  }
}
