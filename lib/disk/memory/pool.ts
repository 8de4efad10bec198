// The memory that devices read and write. Each thread has one pool, which all of its disks share.
import { AsyncResource } from 'node:async_hooks';
import { type Arena, arenas } from '../../base/arena.js';
import { explain } from '../../base/errors.js';
import { afterDelay, type RealTimer } from '../../base/timers.js';
import { formatSize } from '../../base/units.js';

const PAGE_BYTES = 4096;
/** A larger buffer has a slab to itself, which goes back to the system with it. */
export const MAX_POOLED_BYTES = 4 << 20;
const FIRST_SLAB_BYTES = 2 << 20;
const MAX_SLAB_BYTES = 16 << 20;
/**
 * `collect()` has to ask every slab for its garbage-collected buffers. So after a call that frees no region of the size
 * wanted, this many bytes of new memory are handed out before it is called again.
 */
const COLLECT_STRIDE_BYTES = 256 << 10;
const CHECK_MS = 1000;
/** A slab gives back its free memory once this many checks in a row have found no use of it. */
const IDLE_CHECKS = 10;

/** One arena, and how it is being used. */
class Slab {
  readonly arena: Arena;
  readonly sizeBytes: number;
  /** How much of it has ever been handed out, from its start. */
  carvedBytes = 0;
  usedBytes = 0;
  /** Checks since a request or a new buffer last held a part of it. */
  idleChecks = 0;
  /**
   * The value of `usedBytes` when the slab's free pages were last returned to the system, or -1 if it has been used
   * since.
   */
  keptBytes = -1;

  constructor(sizeBytes: number) {
    try {
      this.arena = new (arenas().Arena)(sizeBytes);
    } catch (error) {
      throw explain(error, `cannot allocate ${formatSize(sizeBytes)}`, {
        ENOMEM: 'release() the buffers that are done with',
      });
    }
    this.sizeBytes = sizeBytes;
  }

  /**
   * Whether the slab's free pages have been returned to the system. Any later use makes this false again, because a
   * queue may pin the whole arena and so fault all of its pages back in.
   */
  get shrunk(): boolean {
    return this.idleChecks > IDLE_CHECKS && this.keptBytes === this.usedBytes;
  }

  close(): void {
    this.arena.close();
    for (const listener of closeListeners) listener();
  }
}

/** The memory of one buffer. It is reused once its buffer and every request on it have let go. */
export class Region {
  readonly slab: Slab;
  readonly arenaId: number;
  readonly offset: number;
  readonly sizeBytes: number;
  /** The pool's own view of it; undefined if it is not pooled. */
  readonly bytes: Uint8Array | undefined;
  /** The id that `Arena.takeReleased` reports once this region's current buffer has been garbage collected. */
  tag = 0;
  /** Whether it has been used, and so may not be zero. */
  dirty = false;
  #holds = 0;

  constructor(slab: Slab, offset: number, sizeBytes: number, bytes?: Uint8Array) {
    this.slab = slab;
    this.arenaId = slab.arena.id;
    this.offset = offset;
    this.sizeBytes = sizeBytes;
    this.bytes = bytes;
  }

  hold(): void {
    this.#holds++;
    this.slab.idleChecks = 0;
  }

  drop(): void {
    if (--this.#holds === 0) giveBack(this);
  }
}

/** A region that the pool can read and write. */
export type Scratch = Region & { readonly bytes: Uint8Array };

const slabs = new Set<Slab>();
let slabBytes = 0;
/** The newest slab, and a view of all of it. */
let newest: { readonly slab: Slab; readonly bytes: Uint8Array } | undefined;
let bytesUntilCollect = 0;
/** The free regions, in one list for each power-of-two size. The index is log2 of the size in bytes. */
let freeLists: Region[][] = Array.from({ length: Math.log2(MAX_POOLED_BYTES) + 1 }, () => []);
const byTag = new Map<number, Region>();
let lastTag = 0;
let largeBytes = 0;
const largeRegions = new FinalizationRegistry<number>((sizeBytes) => {
  largeBytes -= sizeBytes;
});
let timer: RealTimer | undefined;
/** The timer outlives the request that started it, and must not keep that request's `AsyncLocalStorage` store. */
const startTimer = AsyncResource.bind((delayMs: number) => afterDelay(check, delayMs).unref());
/** Whether the next check is at most `CHECK_MS` away. A pool with nothing to give back is checked less often. */
let checksSoon = false;

/** A queue on another thread lets go of a closed arena only when it next runs. These are called to wake it. */
export const closeListeners = new Set<() => void>();

function freeList(sizeBytes: number): Region[] {
  return freeLists[32 - Math.clz32(sizeBytes - 1)];
}

function giveBack(region: Region): void {
  if (region.bytes === undefined) {
    largeRegions.unregister(region);
    largeBytes -= region.sizeBytes;
    region.slab.close();
    return;
  }
  region.dirty = true;
  region.slab.usedBytes -= region.sizeBytes;
  freeList(region.sizeBytes).push(region);
}

/** Takes back the regions whose buffers have been collected. The add-on tracks their memory through any transfer. */
function collect(): void {
  for (const { arena } of slabs) {
    for (const tag of arena.takeReleased()) {
      byTag.get(tag)?.drop();
      byTag.delete(tag);
    }
  }
}

function uncarvedBytes(): number {
  return newest === undefined ? 0 : newest.slab.sizeBytes - newest.slab.carvedBytes;
}

function carve(sizeBytes: number): Region {
  if (newest === undefined || uncarvedBytes() < sizeBytes) {
    const slab = new Slab(Math.max(sizeBytes, Math.min(MAX_SLAB_BYTES, Math.max(FIRST_SLAB_BYTES, slabBytes))));
    newest = { slab, bytes: new Uint8Array(slab.arena.view(0, slab.sizeBytes, 0)) };
    slabs.add(slab);
    slabBytes += slab.sizeBytes;
  }
  const { slab, bytes } = newest;
  const offset = slab.carvedBytes;
  slab.carvedBytes += sizeBytes;
  bytesUntilCollect -= sizeBytes;
  return new Region(slab, offset, sizeBytes, bytes.subarray(offset, offset + sizeBytes));
}

/**
 * Returns a region of at least `bytes`, which may be at most 4 MiB. The caller gets one reference to it and must
 * `drop()` it. The memory is not zeroed.
 */
export function takeScratch(bytes: number): Scratch {
  const sizeBytes = 1 << (32 - Math.clz32(Math.max(bytes, PAGE_BYTES) - 1));
  const free = freeList(sizeBytes);
  // Regions are never split or merged, so garbage-collected ones are reclaimed before new memory is taken from a slab.
  // Otherwise one size could use up the memory that the other sizes need.
  if (free.length === 0 && Math.min(uncarvedBytes(), bytesUntilCollect) < sizeBytes) {
    collect();
    bytesUntilCollect = free.length === 0 ? COLLECT_STRIDE_BYTES : 0;
  }
  const region = free.pop() ?? carve(sizeBytes);
  region.slab.usedBytes += sizeBytes;
  region.hold();
  if (!checksSoon) scheduleCheck(true);
  return region as Scratch;
}

/**
 * Returns a zeroed region and an ArrayBuffer over it, which holds one reference to the region. That reference is
 * dropped when the ArrayBuffer is garbage collected, or earlier by `releaseView`.
 */
export function takeViewed(bytes: number): { region: Region; memory: ArrayBuffer } {
  let region: Region;
  if (bytes <= MAX_POOLED_BYTES) {
    region = takeScratch(bytes);
    if (region.dirty) region.bytes?.fill(0, 0, bytes);
    region.tag = ++lastTag;
    byTag.set(region.tag, region);
  } else {
    const sizeBytes = Math.ceil(bytes / FIRST_SLAB_BYTES) * FIRST_SLAB_BYTES;
    region = new Region(new Slab(sizeBytes), 0, sizeBytes);
    region.hold();
    largeBytes += sizeBytes;
    largeRegions.register(region, sizeBytes, region);
  }
  return { region, memory: region.slab.arena.view(region.offset, bytes, region.tag) };
}

/** Drops the hold of a region's view, which has been detached. */
export function releaseView(region: Region): void {
  byTag.delete(region.tag);
  region.drop();
}

export function poolStats(): { usedBytes: number; freeBytes: number } {
  collect();
  const stats = { usedBytes: largeBytes, freeBytes: 0 };
  for (const { usedBytes, sizeBytes, shrunk } of slabs) {
    stats.usedBytes += usedBytes;
    if (!shrunk) stats.freeBytes += sizeBytes - usedBytes;
  }
  return stats;
}

function scheduleCheck(soon: boolean): void {
  timer?.close();
  checksSoon = soon;
  if (slabs.size > 0) timer = startTimer(soon ? CHECK_MS : CHECK_MS * IDLE_CHECKS);
}

function check(): void {
  collect();
  for (const slab of slabs) {
    if (++slab.idleChecks <= IDLE_CHECKS) slab.keptBytes = -1;
    else if (slab.usedBytes === 0) remove(slab);
    else if (!slab.shrunk) shrink(slab);
  }
  scheduleCheck([...slabs].some((slab) => !slab.shrunk));
}

function remove(slab: Slab): void {
  freeLists = freeLists.map((regions) => regions.filter((region) => region.slab !== slab));
  slabs.delete(slab);
  slabBytes -= slab.sizeBytes;
  if (slab === newest?.slab) newest = undefined;
  slab.close();
}

/** Gives back the pages between the regions that are in use. A queue that still has them pinned prevents it. */
function shrink(slab: Slab): void {
  const free = freeLists.flatMap((regions) => regions.filter((region) => region.slab === slab));
  const gaps: { offset: number; sizeBytes: number }[] = [];
  for (const { offset, sizeBytes } of free.sort((first, second) => first.offset - second.offset)) {
    const last = gaps.at(-1);
    if (last !== undefined && last.offset + last.sizeBytes === offset) last.sizeBytes += sizeBytes;
    else gaps.push({ offset, sizeBytes });
  }
  gaps.push({ offset: slab.carvedBytes, sizeBytes: slab.sizeBytes - slab.carvedBytes });
  if (gaps.every(({ offset, sizeBytes }) => sizeBytes === 0 || slab.arena.discard(offset, sizeBytes))) {
    slab.keptBytes = slab.usedBytes;
  } else {
    slab.idleChecks = 0;
  }
}
