import { type Arena, arenas } from '../../base/arena.js';
import type { RequestTable } from '../../base/request.js';
import { CopyList, NO_SLOT, ZEROES } from './copy-list.js';
import { NO_FRAME, PageTable } from './page-table.js';

const PAGE_BYTES = 4096;
/** The first slab is too small for a huge page, so that a drive with little data takes little memory. */
const FIRST_SLAB_PAGES = 256;
/** The others are a page short of 32 MiB, so that they take transparent huge pages and none of the reserved ones. */
const SLAB_PAGES = 8191;
/** A Map holds 2^24 entries, and needs room beside them for deleted ones. */
const MAX_PAGES = 2 ** 23;

/** The largest read or write. */
export const MAX_TRANSFER_BYTES = 2 ** 20;

/** A frame is a page of a slab: the slab's index in its high bits, and the page in the low ones. */
const PAGE_BITS = 13;
const PAGE_MASK = (1 << PAGE_BITS) - 1;

/**
 * A drive's contents. Only the pages that were written take memory, and the rest read as zeros. The data of `read`,
 * `write` and `trim` moves by the next `settle`, in the order of the calls.
 */
export class SparseStore {
  readonly #table: RequestTable;
  readonly #copies: CopyList;
  #frames = new PageTable();
  readonly #slabs: Arena[] = [];
  readonly #slabIds: number[] = [];
  readonly #freeFrames: number[] = [];
  /** The frames of the last slab that have never been used. */
  #nextFrame = 0;
  #endFrame = 0;
  readonly #maxPages: number;

  constructor(table: RequestTable, limitBytes: number) {
    this.#table = table;
    this.#copies = new CopyList(table.results);
    this.#maxPages = Math.min(MAX_PAGES, Math.floor(limitBytes / PAGE_BYTES));
  }

  get usedBytes(): number {
    return this.#frames.size * PAGE_BYTES;
  }

  get limitBytes(): number {
    return this.#maxPages * PAGE_BYTES;
  }

  read(slot: number): void {
    const { arenas, offsets, lengths } = this.#table;
    if (this.#frames.size > 0) this.#transfer(slot, false);
    else this.#copies.add(slot, arenas[slot], offsets[slot], ZEROES, 0, lengths[slot]);
  }

  /** Returns false, having written nothing, if the data would pass the limit. It throws if it can get no slab. */
  write(slot: number): boolean {
    const { positions, lengths } = this.#table;
    const first = Math.floor(positions[slot] / PAGE_BYTES);
    const end = Math.ceil((positions[slot] + lengths[slot]) / PAGE_BYTES);
    let missing = 0;
    for (let page = first; page < end; page++) if (this.#frames.get(page) === NO_FRAME) missing++;
    if (this.#frames.size + missing > this.#maxPages) return false;
    for (let page = first; missing > 0 && page < end; page++) {
      if (this.#frames.get(page) === NO_FRAME) this.#frames.add(page, this.#freeFrames.pop() ?? this.#newFrame());
    }
    this.#transfer(slot, true);
    return true;
  }

  trim(position: number, length: number): void {
    const end = position + length;
    this.#frames.forEachIn(Math.floor(position / PAGE_BYTES), Math.ceil(end / PAGE_BYTES), (frame, page) => {
      const from = Math.max(0, position - page * PAGE_BYTES);
      const to = Math.min(PAGE_BYTES, end - page * PAGE_BYTES);
      const start = (frame & PAGE_MASK) * PAGE_BYTES + from;
      this.#copies.add(NO_SLOT, this.#slabIds[frame >> PAGE_BITS], start, ZEROES, 0, to - from);
      if (to - from < PAGE_BYTES) return;
      this.#frames.delete(page);
      this.#freeFrames.push(frame);
    });
  }

  settle(): void {
    this.#copies.run();
  }

  close(): void {
    this.#frames = new PageTable();
    for (const slab of this.#slabs.splice(0)) slab.close();
  }

  #newFrame(): number {
    if (this.#nextFrame === this.#endFrame) {
      const pages = this.#slabs.length === 0 ? FIRST_SLAB_PAGES : SLAB_PAGES;
      const slab = new (arenas().Arena)(pages * PAGE_BYTES);
      this.#nextFrame = this.#slabs.length << PAGE_BITS;
      this.#endFrame = this.#nextFrame + pages;
      this.#slabs.push(slab);
      this.#slabIds.push(slab.id);
    }
    return this.#nextFrame++;
  }

  /**
   * Pages that lie side by side in a slab, or that were never written, take one copy together. No slab fills its range
   * of frames, so the last frame of one is never next to the first of another.
   */
  #transfer(slot: number, isWrite: boolean): void {
    const { positions, lengths, arenas, offsets } = this.#table;
    const length = lengths[slot];
    let page = Math.floor(positions[slot] / PAGE_BYTES);
    let skip = (positions[slot] - page * PAGE_BYTES) | 0;
    for (let done = 0; done < length; skip = 0) {
      const frame = this.#frames.get(page++);
      const isHole = frame === NO_FRAME;
      let bytes = PAGE_BYTES - skip;
      for (let next = frame + 1; done + bytes < length; next++, page++, bytes += PAGE_BYTES) {
        if (this.#frames.get(page) !== (isHole ? NO_FRAME : next)) break;
      }
      bytes = Math.min(bytes, length - done);
      const slab = isHole ? ZEROES : this.#slabIds[frame >> PAGE_BITS];
      const start = (frame & PAGE_MASK) * PAGE_BYTES + skip;
      if (isWrite) this.#copies.add(slot, slab, start, arenas[slot], offsets[slot] + done, bytes);
      else this.#copies.add(slot, arenas[slot], offsets[slot] + done, slab, start, bytes);
      done += bytes;
    }
  }
}
