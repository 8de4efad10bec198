import { randomInt } from 'node:crypto';
import type { Disk, RequestOptions, Transfer } from 'qpair';
import { ignoreUnsupported, StoreError } from './errors.js';
import {
  BLOCK_BYTES,
  type Change,
  COMMIT_HEADER_BYTES,
  decodeCommit,
  decodeSuperblock,
  encodeCommit,
  encodeSuperblock,
  findCommit,
  type Location,
  MAX_COMMIT_BYTES,
  recordBytes,
  type StoredChange,
  type Superblock,
  wholeBlocks,
} from './format.js';

/** The part of a disk that the store uses. */
export type LogDisk = Pick<
  Disk,
  'allocate' | 'release' | 'read' | 'readMany' | 'writeMany' | 'flush' | 'trim' | 'preallocate' | 'ready'
> & { readonly info: Pick<Disk['info'], 'target' | 'size'> & { readonly direct?: boolean } };

export const BACKGROUND: RequestOptions = { annotation: 'none' };

/** Two copies of the superblock come first. */
const RING_START = 2 * BLOCK_BYTES;
const MIN_SIZE_BYTES = 8 << 20;
const DEFAULT_SIZE_BYTES = 1 << 30;
const GROWTH_BYTES = 16 << 20;

/**
 * An append-only log, wrapped around the target as a ring. Offsets only rise: commits are added at `head`, and
 * compaction frees them at `tail`. A commit starts on a fresh block, so a torn write cannot harm an earlier one.
 * Only one call that writes may be under way at a time.
 */
export class Log {
  readonly capacityBytes: number;
  head: number;
  tail: number;
  readonly #disk: LogDisk;
  readonly #salt: number;

  /** Opens the log, or makes one on a blank target, and passes each change in it to `replay`, oldest first. */
  static async open(disk: LogDisk, sizeBytes: number | undefined, replay: (change: StoredChange) => void) {
    const start = Buffer.alloc(1 << 20);
    await disk.read(start, 0);
    const copies = [decodeSuperblock(start), decodeSuperblock(start.subarray(BLOCK_BYTES))];
    const log = new Log(disk, copies[0] ?? copies[1] ?? firstSuperblock(disk, start, sizeBytes));
    const newest = await log.#recover(replay);
    if (disk.info.direct === false) await log.#rewriteFrom(newest);
    // What a killed process left in the drive's cache is about to be served, and so must last.
    await disk.flush();
    await log.#saveTail(log.tail);
    return log;
  }

  private constructor(disk: LogDisk, { salt, capacityBytes, tail }: Superblock) {
    this.#disk = disk;
    this.#salt = salt;
    this.capacityBytes = capacityBytes;
    this.head = this.tail = tail;
  }

  get usedBytes(): number {
    return this.head - this.tail;
  }

  /** Writes one commit, and resolves once it is on the medium. */
  async append(changes: readonly Change[], options?: RequestOptions): Promise<StoredChange[]> {
    const length = wholeBlocks(changes.reduce((sum, change) => sum + recordBytes(change), COMMIT_HEADER_BYTES));
    await this.#growFile(this.head + length);
    const blocks = this.#disk.allocate(length);
    try {
      const stored = encodeCommit(blocks, this.head, this.#salt, changes);
      await this.#disk.ready();
      await this.#disk.writeMany(this.#transfers(blocks, this.head), { ...options, durable: true });
      this.head += length;
      return stored;
    } catch (error) {
      // On ext4, a page whose first write-back failed can lose later writes too, unless it leaves the page cache.
      if (this.#disk.info.direct === false) await this.#trim(this.head, length).catch(() => {});
      throw error;
    } finally {
      this.#disk.release(blocks);
    }
  }

  /** Fills `buffer` from `offset`. Neither need be aligned: qpair reads the blocks around them and copies. */
  read(buffer: Buffer, offset: number, options: RequestOptions): Promise<unknown> {
    const transfers = this.#transfers(buffer, offset);
    if (transfers.length > 1) return this.#disk.readMany(transfers, options);
    return this.#disk.read(buffer, transfers[0].position, options);
  }

  /** Reads records as one batch. Unless `options` marks them otherwise, qpair makes the last request a barrier. */
  async readMany(locations: readonly Location[], options: RequestOptions): Promise<Buffer[]> {
    const records = locations.map(({ length }) => Buffer.allocUnsafe(length));
    const transfers = records.flatMap((record, index) => this.#transfers(record, locations[index].offset));
    await this.#disk.ready();
    await this.#disk.readMany(transfers, options);
    return records;
  }

  /** The changes of the whole commits within `MAX_COMMIT_BYTES` of `offset`, and where the last starts and ends. */
  async readCommits(offset: number): Promise<{ changes: StoredChange[]; last: number; end: number }> {
    const window = await this.#readWindow(offset, MAX_COMMIT_BYTES);
    const changes: StoredChange[] = [];
    for (let last = offset, end = offset; ; ) {
      const commit = findCommit(window.subarray(end - offset), end, this.#salt);
      if (commit === undefined) return { changes, last, end };
      for (const change of decodeCommit(commit, end)) changes.push(change);
      last = end;
      end += wholeBlocks(commit.length);
    }
  }

  /** Forgets all before `tail`, and gives its space back to the file system or the drive. */
  async free(tail: number): Promise<void> {
    const oldTail = this.tail;
    await this.#saveTail(tail);
    await this.#trim(oldTail, tail - oldTail);
  }

  damage(offset: number): StoreError {
    const where = `byte ${this.#spans(offset, 1)[0].position} of ${this.#disk.info.target}`;
    return new StoreError('damaged', `the data at ${where} fails its checksum; restore the store from a dump`);
  }

  /** Moves the head past each whole commit, and returns the offset of the newest. */
  async #recover(replay: (change: StoredChange) => void): Promise<number> {
    let newest = this.head;
    for (;;) {
      const { changes, last, end } = await this.readCommits(this.head);
      if (end === this.head) break;
      for (const change of changes) replay(change);
      newest = last;
      this.head = end;
    }
    // Only the newest commit can be torn, and it was never acknowledged. A sound one after the gap means damage.
    const beyond = await this.#readWindow(this.head, 2 * MAX_COMMIT_BYTES);
    for (let skip = BLOCK_BYTES; skip < beyond.length; skip += BLOCK_BYTES) {
      if (findCommit(beyond.subarray(skip), this.head + skip, this.#salt) !== undefined) throw this.damage(this.head);
    }
    return newest;
  }

  /**
   * Linux marks a page clean when its write-back fails. So the newest commit may be in the page cache alone, where no
   * flush will find it, and a power cut would then leave a gap before every later commit.
   */
  async #rewriteFrom(offset: number): Promise<void> {
    if (offset === this.head) return;
    const blocks = await this.#readWindow(offset, this.head - offset);
    await this.#disk.writeMany(this.#transfers(blocks, offset), { ...BACKGROUND, durable: true });
  }

  async #trim(offset: number, bytes: number): Promise<void> {
    for (const { position, length } of this.#spans(offset, bytes)) {
      await this.#disk.ready();
      await this.#disk.trim(position, length, BACKGROUND).catch(ignoreUnsupported);
    }
  }

  /** What lies past the end of a file reads as zeros. */
  async #readWindow(offset: number, length: number): Promise<Buffer> {
    const window = Buffer.alloc(length);
    await this.#disk.ready();
    await this.read(window, offset, BACKGROUND);
    return window;
  }

  /** Writes one copy after the other, so that one is always whole. */
  async #saveTail(tail: number): Promise<void> {
    const buffer = this.#disk.allocate(BLOCK_BYTES);
    try {
      encodeSuperblock(buffer, { salt: this.#salt, capacityBytes: this.capacityBytes, tail });
      for (const position of [0, BLOCK_BYTES]) {
        await this.#disk.ready();
        await this.#disk.writeMany([{ buffer, position }], { ...BACKGROUND, durable: true });
      }
      this.tail = tail;
    } finally {
      this.#disk.release(buffer);
    }
  }

  /** A file grows in large steps, which keeps it in few extents. A device is never too short. */
  async #growFile(head: number): Promise<void> {
    const { size } = this.#disk.info;
    const fullSize = RING_START + this.capacityBytes;
    if (size >= Math.min(RING_START + head, fullSize)) return;
    await this.#disk.preallocate(size, Math.min(GROWTH_BYTES, fullSize - size)).catch(ignoreUnsupported);
  }

  /** Where a range of the log lies on the target: in one piece, or in two where the ring wraps. */
  #spans(offset: number, length: number): { position: number; length: number }[] {
    const start = offset % this.capacityBytes;
    const first = { position: RING_START + start, length: Math.min(length, this.capacityBytes - start) };
    return first.length === length ? [first] : [first, { position: RING_START, length: length - first.length }];
  }

  #transfers(buffer: Buffer, offset: number): Transfer[] {
    const [first, second] = this.#spans(offset, buffer.length);
    if (second === undefined) return [{ buffer, position: first.position }];
    return [
      { buffer: buffer.subarray(0, first.length), position: first.position },
      { buffer: buffer.subarray(first.length), position: second.position },
    ];
  }
}

function firstSuperblock({ info }: LogDisk, start: Buffer, sizeBytes: number | undefined): Superblock {
  if (!start.equals(Buffer.alloc(start.length))) {
    const cure = 'name a new file, or zero its first MiB if its data can go';
    throw new StoreError('foreign', `${info.target} holds something that is not a store; ${cure}`);
  }
  const size = info.size === 0 ? (sizeBytes ?? DEFAULT_SIZE_BYTES) : Math.min(info.size, sizeBytes ?? Infinity);
  if (size < MIN_SIZE_BYTES) throw new StoreError('invalid', `a store of ${size} bytes is too small; give it 8 MiB`);
  return { salt: randomInt(2 ** 32), capacityBytes: size - (size % BLOCK_BYTES) - RING_START, tail: 0 };
}
