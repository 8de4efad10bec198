import { arenas } from '../base/arena.js';

/** A payload of this size or more is sent from where it lies. A smaller one is cheaper to copy than to describe. */
export const MIN_LOAN_BYTES = 8192;

/** A part of a send is three numbers: its source, an offset and a length. See `Sockets.sendParts`. */
const PART_NUMBERS = 3;
/** The sources that stand for the freight in front, and for the freight that holds the loans. */
const FRONT = ~0;
const OWN = ~1;
const NO_BYTES = new Uint8Array(0);

/**
 * The payloads that a freight sends from their owners' memory, each at its place among the freight's own bytes. An
 * owner must leave its payload as it is until the freight has left.
 */
export class Loans {
  /** How many payloads there are, and their bytes. */
  count = 0;
  bytes = 0;
  /** The stretches of memory that make up the send, in order. The first is kept for a freight that goes in front. */
  readonly parts: Int32Array;
  readonly buffers: Uint8Array[];
  /** How many of the freight's own bytes the parts cover. */
  #covered = 0;

  constructor(own: Uint8Array) {
    this.parts = new Int32Array(PART_NUMBERS * (2 * Math.ceil(own.length / MIN_LOAN_BYTES) + 2));
    this.buffers = [NO_BYTES, own];
  }

  /** Adds a payload that follows the first `after` of the freight's own bytes. */
  addBuffer(after: number, data: Uint8Array): void {
    this.addArena(after, ~(this.buffers.push(data) - 1), 0, data.length);
  }

  addArena(after: number, source: number, offset: number, length: number): void {
    this.#set(2 * this.count + 1, OWN, this.#covered, after - this.#covered);
    this.#set(2 * this.count + 2, source, offset, length);
    this.#covered = after;
    this.count++;
    this.bytes += length;
  }

  /** Completes `parts` with the bytes that go in front and the rest of the freight's own, and returns their number. */
  seal(front: Uint8Array, frontLength: number, ownLength: number): number {
    this.buffers[~FRONT] = front;
    this.#set(0, FRONT, 0, frontLength);
    this.#set(2 * this.count + 1, OWN, this.#covered, ownLength - this.#covered);
    return 2 * this.count + 2;
  }

  /** Copies all of the sealed send but its first `skipped` bytes. */
  copyRest(skipped: number, to: Uint8Array, start: number): void {
    let [skip, at] = [skipped, start];
    for (let index = 0; index < PART_NUMBERS * (2 * this.count + 2); index += PART_NUMBERS) {
      const [source, offset, length] = this.parts.subarray(index, index + PART_NUMBERS);
      if (skip < length) {
        if (source < 0) to.set(this.buffers[~source].subarray(offset + skip, offset + length), at);
        else arenas().copyFromArena(source, offset + skip, to, at, length - skip);
        at += length - skip;
      }
      skip = Math.max(skip - length, 0);
    }
  }

  clear(): void {
    while (this.buffers.length > ~OWN + 1) this.buffers.pop();
    this.count = 0;
    this.bytes = 0;
    this.#covered = 0;
  }

  #set(index: number, source: number, offset: number, length: number): void {
    this.parts[PART_NUMBERS * index] = source;
    this.parts[PART_NUMBERS * index + 1] = offset;
    this.parts[PART_NUMBERS * index + 2] = length;
  }
}
