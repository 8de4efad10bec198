import { codeOf, invalid } from '../../base/errors.js';
import { DO_NOT_RETRY, Status } from '../../nvme/status.js';
import { type Identity, identify } from './identity.js';
import { MIN_BLOCK_BYTES } from './limits.js';
import { OrphanFence } from './orphan-fence.js';
import { SmartCounts } from './smart.js';

interface ServedRequestOptions {
  annotation?: 'urgent';
  durable?: boolean;
}

/** What the target needs of a `Disk`. */
export interface ServedDisk {
  readonly info: { readonly target: string; readonly size: number; readonly blockSize: number };
  allocate(bytes: number): Buffer;
  release(buffer: Buffer): void;
  read(buffer: Uint8Array, position: number, options?: ServedRequestOptions): Promise<number>;
  write(buffer: Uint8Array, position: number, options?: ServedRequestOptions): Promise<number>;
  flush(): Promise<void>;
  trim(position: number, length: number): Promise<void>;
  /** Without it, the target does not offer Write Zeroes. */
  writeZeroes?(position: number, length: number, options?: ServedRequestOptions): Promise<void>;
  ready(): Promise<void>;
}

const SMALLEST_BUFFER_SHIFT = 12;
/** What the free buffers of each size may add up to. */
const SPARE_BYTES = 4 * 1024 * 1024;

function sizeClass(bytes: number): number {
  return Math.max(32 - Math.clz32(bytes - 1), SMALLEST_BUFFER_SHIFT);
}

/** The size of the buffer that holds so many bytes. */
export function footprint(bytes: number): number {
  return 1 << sizeClass(bytes);
}

/** The NVMe status for an error from the disk. */
export function statusFor(error: unknown, otherwise: number): number {
  const code = codeOf(error);
  if (code === 'ENOSPC' || code === 'EDQUOT') return Status.capacityExceeded | DO_NOT_RETRY;
  return (code === 'EROFS' ? Status.writeProtected : otherwise) | DO_NOT_RETRY;
}

/** A disk as a namespace: whole blocks, and the buffers that its transfers use. */
export class ServedNamespace {
  readonly disk: ServedDisk;
  readonly writable: boolean;
  readonly canWriteZeroes: boolean;
  readonly blockSize: number;
  readonly blocks: number;
  readonly identity: Identity;
  readonly fence = new OrphanFence();
  readonly counts = new SmartCounts();
  readonly #spares: Buffer[][] = Array.from({ length: 32 }, () => []);

  constructor(disk: ServedDisk, writable: boolean, wantedBlockSize?: number) {
    const { target, size, blockSize } = disk.info;
    if (wantedBlockSize !== undefined && wantedBlockSize < blockSize) {
      throw invalid(
        `the block size is ${wantedBlockSize}, but ${target} has blocks of ${blockSize} bytes`,
        `give at least ${blockSize} with --block-size (blockSize), or leave it out`,
      );
    }
    this.disk = disk;
    this.writable = writable;
    this.identity = identify(disk.info);
    this.canWriteZeroes = typeof disk.writeZeroes === 'function';
    this.blockSize = wantedBlockSize ?? Math.max(blockSize, MIN_BLOCK_BYTES);
    this.blocks = Math.floor(size / this.blockSize);
    if (this.blocks === 0) {
      throw invalid(
        `${target} holds ${size} bytes, less than one block`,
        'give it a size first, as with "truncate -s 1G"',
      );
    }
  }

  /** A buffer of `footprint(bytes)`, holding what its last user left. */
  take(bytes: number): Buffer {
    return this.#spares[sizeClass(bytes)].pop() ?? this.disk.allocate(footprint(bytes));
  }

  give(buffer: Buffer): void {
    const spares = this.#spares[sizeClass(buffer.length)];
    if (spares.length * buffer.length < SPARE_BYTES) spares.push(buffer);
    else this.disk.release(buffer);
  }

  close(): void {
    for (const spares of this.#spares) for (const buffer of spares.splice(0)) this.disk.release(buffer);
  }
}
