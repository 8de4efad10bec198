import { addon } from './addon.js';

/** Page-aligned, zeroed native memory. Its pages go back to the system when its owner and all I/O on it are gone. */
export interface Arena {
  /** Names the arena in a request table, on any thread of the process. */
  readonly id: number;
  /**
   * Returns an ArrayBuffer over a range of the arena. Once that memory has been garbage collected, `takeReleased`
   * reports `tag`, so that the caller can reuse the range. A tag of 0 is never reported.
   */
  view(offset: number, length: number, tag: number): ArrayBuffer;
  takeReleased(): number[];
  /** Gives back the pages of a part that is not in use. It returns false if a queue still has the arena. */
  discard(offset: number, length: number): boolean;
  /** Gives up ownership: no new request may name the arena, and no view of it may be used again. */
  close(): void;
}

interface Arenas {
  Arena: new (sizeBytes: number) => Arena;
  /** Empties a view at once, so that JavaScript can no longer reach its memory. */
  detach(view: ArrayBufferLike): void;
  /** Copy between an arena and JavaScript's memory, with bounds checked: for backends written in TypeScript. */
  copyFromArena(id: number, offset: number, to: Uint8Array, toOffset: number, length: number): void;
  copyToArena(id: number, offset: number, from: Uint8Array, fromOffset: number, length: number): void;
  /**
   * Makes `count` copies in order. Each is five numbers: the arena and the offset to copy to, those to copy from, and the
   * length. A source of -1 gives zeroes. A copy that is out of bounds is left out and has its length set to -1, and the
   * call then returns false.
   */
  copyBetweenArenas(copies: Int32Array, count: number): boolean;
}

export function arenas(): Arenas {
  return addon<Arenas>();
}
