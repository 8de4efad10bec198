import { RandomStream } from '#lib/drive-model/random.js';

/** Seeded choices. Each `stream` of a seed is independent of the others. */
export class Dice {
  #random;

  constructor(seed, stream = 0) {
    this.#random = new RandomStream(seed, stream);
  }

  /** A whole number from 0 up to, but not including, `limit`. */
  below(limit) {
    return Math.floor(this.#random.next() * limit);
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  chance(share) {
    return this.#random.next() < share;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  fork() {
    return new Dice(this.below(2 ** 31));
  }

  /** Fills `bytes` with a pattern that does not repeat within it, and that another call is unlikely to give. */
  fill(bytes) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const first = this.below(2 ** 32);
    let at = 0;
    for (; at + 4 <= bytes.length; at += 4) view.setInt32(at, Math.imul(first + at, 0x9e3779b1));
    for (; at < bytes.length; at++) bytes[at] = this.below(256);
    return bytes;
  }
}
