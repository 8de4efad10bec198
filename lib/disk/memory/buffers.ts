// The buffers that a program gets from the pool, and how a request finds their memory again.
import { isUint8Array } from 'node:util/types';
import { arenas } from '../../base/arena.js';
import { invalid, show } from '../../base/errors.js';
import { integer } from '../../base/input/check.js';
import type { AllocatedBuffer } from '../types.js';
import { type Region, releaseView, takeViewed } from './pool.js';

const MAX_ALLOCATION_BYTES = 2 ** 30;

const byMemory = new WeakMap<ArrayBufferLike, Region>();

export function allocate(bytes: number): AllocatedBuffer {
  integer(0, MAX_ALLOCATION_BYTES)(bytes, 'the size to allocate');
  if (bytes === 0) return Buffer.alloc(0);
  const { region, memory } = takeViewed(bytes);
  byMemory.set(memory, region);
  return Buffer.from(memory);
}

export function release(buffer: Uint8Array): void {
  // An empty one was released before, or its memory was transferred and lives on elsewhere.
  if (isUint8Array(buffer) && buffer.buffer.byteLength === 0) return;
  const region = isUint8Array(buffer) ? byMemory.get(buffer.buffer) : undefined;
  if (region === undefined || buffer.length !== buffer.buffer.byteLength) {
    throw invalid(
      `cannot release ${show(buffer)}`,
      'give a whole buffer from allocate(), and not a part or a copy of one',
    );
  }
  arenas().detach(buffer.buffer);
  releaseView(region);
}

/** Where a buffer lies. `offset` counts from the start of the arena. */
export interface BufferLocation {
  readonly region: Region;
  readonly offset: number;
  readonly length: number;
}

/** A constructor that returns its argument lets a subclass add a private field to any object. */
class FieldAdder {
  constructor(target: object) {
    // biome-ignore lint/correctness/noConstructorReturn: that is its purpose
    return target;
  }
}

/**
 * Caches a buffer's location in a private field on the buffer itself, where the program cannot see it. Looking the
 * location up for every request would cost about a fifth of an I/O through the promise API.
 */
class LocatedBuffer extends FieldAdder {
  readonly #location: BufferLocation;

  constructor(buffer: Uint8Array, location: BufferLocation) {
    super(buffer);
    this.#location = location;
  }

  static get(buffer: object): BufferLocation | undefined {
    return #location in buffer ? buffer.#location : undefined;
  }
}

/** The place of a buffer from `allocate`, or of a part of one. */
export function locationOf(buffer: Uint8Array): BufferLocation | undefined {
  return LocatedBuffer.get(buffer) ?? findLocation(buffer);
}

function findLocation(buffer: Uint8Array): BufferLocation | undefined {
  const region = byMemory.get(buffer.buffer);
  const { byteOffset, length } = buffer;
  if (region === undefined || byteOffset + length > region.sizeBytes) return undefined;
  const location = { region, offset: region.offset + byteOffset, length };
  if (Object.isExtensible(buffer)) new LocatedBuffer(buffer, location);
  return location;
}

/** Whether a buffer's memory was released or transferred away. */
export function isDetached(buffer: Uint8Array): boolean {
  try {
    new Uint8Array(buffer.buffer, 0, 0);
    return false;
  } catch {
    return true;
  }
}
