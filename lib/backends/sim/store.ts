import { arenas } from '../../base/arena.js';
import type { RequestTable } from '../../base/request.js';
import { NO_FRAME, PageTable } from './page-table.js';

const PAGE_BYTES = 4096;
const SLAB_PAGES = 256;
/** A Map holds 2^24 entries, and needs room beside them for deleted ones. */
const MAX_PAGES = 2 ** 23;

/** The largest read or write. */
export const MAX_TRANSFER_BYTES = 2 ** 20;

/** A drive's contents. Only the pages that were written take memory, and the rest read as zeros. */
export class SparseStore {
  readonly #native = arenas();
  readonly #zeros = new Uint8Array(MAX_TRANSFER_BYTES);
  /** From a page of the drive to its frame: a page of the slabs, counted across them. */
  #frames = new PageTable();
  readonly #slabs: Uint8Array[] = [];
  readonly #freeFrames: number[] = [];
  readonly #maxPages: number;

  constructor(limitBytes: number) {
    this.#maxPages = Math.min(MAX_PAGES, Math.floor(limitBytes / PAGE_BYTES));
  }

  get usedBytes(): number {
    return this.#frames.size * PAGE_BYTES;
  }

  get limitBytes(): number {
    return this.#maxPages * PAGE_BYTES;
  }

  read(table: RequestTable, slot: number): void {
    if (this.#frames.size > 0) this.#copy(table, slot, this.#native.copyToArena);
    else this.#native.copyToArena(table.arenas[slot], table.offsets[slot], this.#zeros, 0, table.lengths[slot]);
  }

  /** Returns false, having written nothing, if the data would pass the limit. */
  write(table: RequestTable, slot: number): boolean {
    const first = Math.floor(table.positions[slot] / PAGE_BYTES);
    const end = Math.ceil((table.positions[slot] + table.lengths[slot]) / PAGE_BYTES);
    let missing = 0;
    for (let page = first; page < end; page++) if (this.#frames.get(page) === NO_FRAME) missing++;
    if (this.#frames.size + missing > this.#maxPages) return false;
    for (let page = first; missing > 0 && page < end; page++) {
      if (this.#frames.get(page) === NO_FRAME) this.#frames.add(page, this.#freeFrames.pop() ?? this.#newFrame());
    }
    this.#copy(table, slot, this.#native.copyFromArena);
    return true;
  }

  trim(position: number, length: number): void {
    const end = position + length;
    this.#frames.forEachIn(Math.floor(position / PAGE_BYTES), Math.ceil(end / PAGE_BYTES), (frame, page) => {
      const from = Math.max(0, position - page * PAGE_BYTES);
      const to = Math.min(PAGE_BYTES, end - page * PAGE_BYTES);
      const start = (frame % SLAB_PAGES) * PAGE_BYTES;
      this.#slabs[Math.floor(frame / SLAB_PAGES)].fill(0, start + from, start + to);
      if (to - from < PAGE_BYTES) return;
      this.#frames.delete(page);
      this.#freeFrames.push(frame);
    });
  }

  clear(): void {
    this.#frames = new PageTable();
    this.#slabs.length = 0;
    this.#freeFrames.length = 0;
  }

  /** With no frame free, those in use are numbered from 0 without a gap. */
  #newFrame(): number {
    const frame = this.#frames.size;
    if (frame === this.#slabs.length * SLAB_PAGES) this.#slabs.push(new Uint8Array(SLAB_PAGES * PAGE_BYTES));
    return frame;
  }

  /** Pages that lie side by side in a slab, or that were never written, take one copy together. */
  #copy(table: RequestTable, slot: number, copy: ReturnType<typeof arenas>['copyToArena']): void {
    const length = table.lengths[slot];
    let page = Math.floor(table.positions[slot] / PAGE_BYTES);
    let skip = table.positions[slot] - page * PAGE_BYTES;
    for (let done = 0; done < length; skip = 0) {
      const frame = this.#frames.get(page++);
      const isHole = frame === NO_FRAME;
      let bytes = PAGE_BYTES - skip;
      for (let next = frame + 1; done + bytes < length; next++, page++, bytes += PAGE_BYTES) {
        if (this.#frames.get(page) !== (isHole ? NO_FRAME : next) || (!isHole && next % SLAB_PAGES === 0)) break;
      }
      bytes = Math.min(bytes, length - done);
      const memory = isHole ? this.#zeros : this.#slabs[Math.floor(frame / SLAB_PAGES)];
      const start = isHole ? 0 : (frame % SLAB_PAGES) * PAGE_BYTES + skip;
      copy(table.arenas[slot], table.offsets[slot] + done, memory, start, bytes);
      done += bytes;
    }
  }
}
