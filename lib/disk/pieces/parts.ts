import type { Device } from '../../backends/backend.js';
import { arenas } from '../../base/arena.js';
import { fillsBuffer, movesData, Op } from '../../base/operations.js';
import { type Region, type Scratch, takeScratch } from '../memory/pool.js';
import { Request, type Segment } from '../request.js';
import { bytesToBoundary, MAX_COPY_BYTES } from './pieces.js';

/** A stretch of a split request that fits in one piece. It always has memory that the device can use. */
export class Part extends Request {
  /** The bytes of the whole request that it covers. A read that is not aligned covers fewer than it moves. */
  from = 0;
  to = 0;
  /** Its memory, if the caller's bytes are copied to or from it. */
  bounce: Scratch | undefined;
}

/** Thrown when the caller has taken a buffer away. */
export class BufferLost extends Error {}

/** Cuts a request into parts, and copies between the caller's buffers and those parts that need it. */
export class Parts {
  /** Whether any part has been copied. */
  copied = false;
  /** Whether to write zeroes as data, because the device has no operation for it. */
  sendsZeroes: boolean;

  readonly #request: Request;
  readonly #device: Device;
  readonly #segments: readonly Segment[];
  readonly #blockMask: number;
  /** The stretches that have no part yet, each as its start and its end. The last is next. */
  readonly #left: [number, number][];
  #zeroes: Scratch | undefined;

  constructor(request: Request, device: Device, canZero: boolean) {
    const { buffer, segments, position, length } = request;
    this.#request = request;
    this.#device = device;
    this.#segments =
      segments ?? (buffer === undefined ? [] : [{ buffer, start: 0, length, place: undefined, isUncopied: false }]);
    this.#blockMask = device.direct && !request.cached ? device.blockSize - 1 : 0;
    this.#left = [[0, length]];
    const isWholeBlocks = ((position | length) & (device.blockSize - 1)) === 0;
    this.sendsZeroes = !canZero || !(isWholeBlocks || device.resizable);
  }

  get hasMore(): boolean {
    return this.#left.length > 0;
  }

  /** The first byte that has no part yet. There must be one. */
  get nextOffset(): number {
    return Math.min(...this.#left.map(([from]) => from));
  }

  /** The next part. It throws `BufferLost`, or the pool's error if there is no memory. */
  next(): Part {
    const stretch = this.#left[this.#left.length - 1];
    const request = this.#request;
    const part = new Part();
    part.op = request.op;
    part.cached = request.cached;
    part.unaligned = request.unaligned;
    part.done = 0;
    [part.from, part.to] = stretch;
    if (!movesData(request.op)) this.#zero(part);
    else if (request.region !== undefined) this.#point(part, request.region, request.offset + part.from);
    else this.#take(part);
    stretch[0] = part.to;
    if (stretch[0] === stretch[1]) this.#left.pop();
    return part;
  }

  /** Takes a part back, so that its bytes are cut again. */
  putBack({ from, to }: Part): void {
    this.#left.push([from, to]);
  }

  /** How far into the request a finished part has got. It hands the bytes of a read over, and may throw `BufferLost`. */
  finish(part: Part): number {
    const head = this.#request.position + part.from - part.position;
    const end = Math.min(part.to, part.from + Math.max(0, part.done - head));
    if (part.bounce !== undefined && fillsBuffer(part.op)) this.#copy(part.bounce.bytes, head, part.from, end);
    return end;
  }

  release(): void {
    this.#zeroes?.drop();
  }

  #point(part: Part, region: Region, offset: number, maxBytes = this.#device.maxTransferBytes): void {
    this.#limit(part, maxBytes);
    region.hold();
    part.region = region;
    part.offset = offset;
  }

  #limit(part: Part, maxBytes: number): void {
    part.position = this.#request.position + part.from;
    const roomBytes = movesData(part.op) ? bytesToBoundary(this.#device, part.position) : Infinity;
    part.to = Math.min(part.to, part.from + Math.min(maxBytes, roomBytes));
    part.length = part.to - part.from;
  }

  #zero(part: Part): void {
    const { position, length } = this.#request;
    const { maxTransferBytes, maxZeroesBytes } = this.#device;
    // Only a file takes a range that is not aligned.
    part.unaligned = ((position | length) & this.#blockMask) !== 0;
    if (!this.sendsZeroes) {
      this.#limit(part, maxZeroesBytes);
      return;
    }
    const maxBytes = Math.min(length, MAX_COPY_BYTES, maxTransferBytes);
    if (this.#zeroes === undefined) {
      this.#zeroes = takeScratch(maxBytes);
      this.#zeroes.bytes.fill(0, 0, maxBytes);
    }
    part.op = Op.write;
    part.cached = part.unaligned;
    this.#point(part, this.#zeroes, this.#zeroes.offset, maxBytes);
  }

  /** A part lies within one buffer that the device can use, or else it is copied and ends before the next such. */
  #take(part: Part): void {
    const segments = this.#segments;
    let index = this.#indexAt(part.from);
    const { start, length, place, isUncopied } = segments[index];
    if (isUncopied && place !== undefined) {
      part.to = Math.min(part.to, start + length);
      this.#point(part, place.region, place.offset + part.from - start);
      return;
    }
    const mask = this.#blockMask;
    const head = (this.#request.position + part.from) & mask;
    this.#limit(part, Math.min(MAX_COPY_BYTES, this.#device.maxTransferBytes) - head);
    while (++index < segments.length && segments[index].start < part.to) {
      if (segments[index].isUncopied) part.to = segments[index].start;
    }
    part.position -= head;
    part.length = (head + part.to - part.from + mask) & ~mask;
    const bounce = takeScratch(part.length);
    try {
      if (!fillsBuffer(part.op)) this.#copy(bounce.bytes, 0, part.from, part.to);
    } catch (error) {
      bounce.drop();
      throw error;
    }
    part.region = part.bounce = bounce;
    part.offset = bounce.offset;
    this.copied = true;
  }

  /** Copies the request's bytes from `from` up to `to`, which lie at `offset` in `bounce`, the way that they travel. */
  #copy(bounce: Uint8Array, offset: number, from: number, to: number): void {
    const reading = fillsBuffer(this.#request.op);
    for (let index = this.#indexAt(from), at = from; at < to; index++) {
      const { buffer, start, length, place } = this.#segments[index];
      const end = Math.min(to, start + length);
      const inBounce = offset + at - from;
      if (buffer.length < length) {
        // The request still holds the memory of a buffer from the pool, though the caller has released it.
        if (place === undefined) throw new BufferLost();
        const copy = reading ? arenas().copyToArena : arenas().copyFromArena;
        copy(place.region.arenaId, place.offset + at - start, bounce, inBounce, end - at);
      } else if (reading) {
        buffer.set(bounce.subarray(inBounce, inBounce + end - at), at - start);
      } else {
        bounce.set(end - at === buffer.length ? buffer : buffer.subarray(at - start, end - start), inBounce);
      }
      at = end;
    }
  }

  /** The index of the segment that holds a byte of the request. */
  #indexAt(offset: number): number {
    let [low, high] = [0, this.#segments.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (this.#segments[middle].start <= offset) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}
