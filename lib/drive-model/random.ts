/** A seeded stream of numbers: a counter passed through a 32-bit mixer. */
export class RandomStream {
  readonly #state = new Int32Array(1);

  /** Streams of one seed are independent, so that turning one feature on does not change the draws of another. */
  constructor(seed: number, stream: number) {
    this.#state[0] = mix(mix(seed) + stream);
  }

  /** From 0 up to, but not including, 1. */
  next(): number {
    this.#state[0] += 0x9e3779b9;
    return (mix(this.#state[0]) >>> 0) * 2 ** -32;
  }
}

function mix(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return second ^ (second >>> 16);
}
