import type { Distribution } from '../jobs/fields/distribution.js';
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

export function createOrder(distribution: Distribution | undefined, count: number, seed: number): BlockOrder {
  switch (distribution?.kind) {
    case undefined:
      return new Sequential();
    case 'once':
      return new Permutation(count, seed);
    case 'uniform':
      return new Uniform(count);
    case 'zipf':
      return new Zipf(count, seed, distribution.parameter);
    default:
      return new Pareto(count, seed, distribution?.kind === 'pareto' ? distribution.parameter : 0.5);
  }
}
