import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { buffer as gather } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { QpairError } from 'qpair';
import { BLOCK_BYTES } from './zone.js';

const ANNOTATIONS = [undefined, undefined, 'urgent', 'barrier', 'none'];

/** One client of a disk: a seeded sequence of requests of every kind on its own zone, each checked. */
export class Lane {
  #disk;
  #zone;
  #dice;
  #faults;
  #counts;
  #durability;

  /** `faults` lists the error codes that the target is set up to give. */
  constructor({ disk, zone, dice, faults, counts, durability }) {
    this.#disk = disk;
    this.#zone = zone;
    this.#dice = dice;
    this.#faults = faults;
    this.#counts = counts;
    this.#durability = durability;
  }

  async run(steps) {
    const common = [this.#read, this.#write, this.#read, this.#write, this.#readMany, this.#writeMany];
    const rare = [this.#readSync, this.#writeSync, this.#flush, this.#trim, this.#stream, this.#misalign];
    rare.push(this.#readv, this.#writev, this.#writeZeroes);
    for (let step = 0; step < steps; step++) {
      // Its own dice keep a step's outcome from shifting the choices of the steps after it.
      const dice = this.#dice.fork();
      const range = this.#range(dice);
      if (!this.#zone.inDoubt(range.offset, range.length))
        await dice.pick(dice.oneIn(8) ? rare : common).call(this, dice, range);
    }
  }

  #range(dice) {
    const blocks = 1 + dice.below(dice.oneIn(8) ? 24 : 3);
    const offset = dice.below(this.#zone.bytes.length / BLOCK_BYTES - blocks + 1) * BLOCK_BYTES;
    return { offset, length: blocks * BLOCK_BYTES, position: this.#zone.position + offset };
  }

  /**
   * Lends a buffer to `use`. One from the pool is then released at once or left to the collector, even if the device
   * still has a request that was given up: were its memory reused, another lane would see wrong bytes.
   */
  async #withBuffer(dice, length, use) {
    const pooled = !dice.oneIn(3);
    const buffer = pooled ? this.#disk.allocate(length) : Buffer.alloc(length + 1).subarray(1);
    await use(buffer);
    if (pooled && !dice.oneIn(3)) this.#disk.release(buffer);
  }

  /** Runs a request, now and then with an abort or a deadline. False if it failed in a way that was asked for. */
  #request(dice, start) {
    const options = { annotation: dice.pick(ANNOTATIONS) };
    const fate = dice.below(24);
    if (fate === 0) {
      const controller = new AbortController();
      dice.pick([queueMicrotask, process.nextTick, setImmediate])(() => controller.abort());
      return this.#attempt(() => start({ ...options, signal: controller.signal }), 'ERR_QPAIR_ABORTED');
    }
    if (fate === 1) return this.#attempt(() => start({ ...options, timeoutMs: 1 }), 'ERR_QPAIR_TIMEOUT');
    return this.#attempt(() => start(options));
  }

  async #attempt(start, invited) {
    this.#counts.requests++;
    try {
      await start();
      return true;
    } catch (error) {
      if (!(error instanceof QpairError)) throw error;
      if (error.code === invited) this.#counts.givenUp++;
      else if (this.#faults.includes(error.code)) this.#counts.injectedErrors++;
      else throw error;
      return false;
    }
  }

  #record(succeeded, offset, data, cuts) {
    if (succeeded) this.#zone.wrote(offset, data);
    else this.#zone.mayHaveWritten(offset, data.length, Buffer.from(data), cuts);
  }

  #read(dice, { offset, length, position }) {
    const skip = dice.oneIn(4) ? dice.below(length) : 0;
    return this.#withBuffer(dice, length - skip, async (buffer) => {
      const read = async (options) =>
        assert.equal(await this.#disk.read(buffer, position + skip, options), buffer.length);
      if (await this.#request(dice, read)) this.#zone.check(offset + skip, buffer);
    });
  }

  #write(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      const write = (options) => this.#disk.write(dice.fill(buffer), position, options);
      this.#record(await this.#request(dice, this.#sometimesDurable(dice, write)), offset, buffer);
    });
  }

  #readMany(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      const read = (options) => this.#disk.readMany(byBlock(buffer, position), options);
      if (await this.#request(dice, read)) this.#zone.check(offset, buffer);
    });
  }

  #writeMany(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      const write = (options) => this.#disk.writeMany(byBlock(dice.fill(buffer), position), options);
      this.#record(await this.#request(dice, this.#sometimesDurable(dice, write)), offset, buffer);
    });
  }

  #readv(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      const vector = cutInThree(dice, buffer);
      const read = async (options) => assert.equal(await this.#disk.readv(vector, position, options), length);
      if (await this.#request(dice, read)) this.#zone.check(offset, buffer);
    });
  }

  #writev(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      let vector = [];
      const write = (options) => {
        vector = cutInThree(dice, dice.fill(buffer));
        return this.#disk.writev(vector, position, options);
      };
      const succeeded = await this.#request(dice, this.#sometimesDurable(dice, write));
      // The page cache takes any range of bytes, so there a piece may end with a buffer, inside a sector.
      const cuts = this.#disk.info.direct ? [] : vector.map((part) => part.byteOffset - buffer.byteOffset);
      this.#record(succeeded, offset, buffer, cuts);
    });
  }

  async #writeZeroes(dice, { offset, length, position }) {
    const write = (options) => this.#disk.writeZeroes(position, length, options);
    this.#record(await this.#request(dice, this.#sometimesDurable(dice, write)), offset, Buffer.alloc(length));
  }

  #readSync(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      if (await this.#attempt(() => this.#disk.readSync(buffer, position))) this.#zone.check(offset, buffer);
    });
  }

  #writeSync(dice, { offset, length, position }) {
    return this.#withBuffer(dice, length, async (buffer) => {
      this.#record(await this.#attempt(() => this.#disk.writeSync(dice.fill(buffer), position)), offset, buffer);
    });
  }

  #flush(dice) {
    const flush = dice.oneIn(4) ? () => this.#disk.flushSync() : (options) => this.#disk.flush(options);
    return this.#request(dice, this.#underRule('flush', flush));
  }

  #sometimesDurable(dice, write) {
    if (!dice.oneIn(64)) return write;
    return this.#underRule('durable write', (options) => write({ ...options, durable: true }));
  }

  #underRule(kind, start) {
    return (options) => this.#durability.follow(kind, this.#faults, () => start(options));
  }

  async #trim(dice, { offset, length, position }) {
    await this.#request(dice, (options) => this.#disk.trim(position, length, options));
    this.#zone.mayHaveWritten(offset, length);
  }

  /** Writes the end of the range from an odd byte on, and reads all of it back. */
  async #stream(dice, { offset, length, position }) {
    const skip = dice.below(length);
    const data = Buffer.from(this.#zone.bytes.subarray(offset, offset + length));
    const options = { highWaterMark: BLOCK_BYTES * (1 + dice.below(4)) };
    const source = Readable.from([dice.fill(data.subarray(skip))]);
    const write = () => pipeline(source, this.#disk.createWriteStream({ ...options, start: position + skip }));
    const succeeded = await this.#attempt(write);
    this.#record(succeeded, offset, data);
    if (!succeeded) return;
    await this.#attempt(async () => {
      const read = await gather(
        this.#disk.createReadStream({ ...options, start: position, end: position + length - 1 }),
      );
      assert.equal(read.length, length);
      this.#zone.check(offset, read);
    });
  }

  async #misalign(_dice, { length, position }) {
    if (!this.#disk.info.direct) return;
    await assert.rejects(this.#disk.write(Buffer.alloc(length), position + 1), { code: 'ERR_QPAIR_UNALIGNED' });
  }
}

function cutInThree(dice, buffer) {
  const unit = dice.pick([1, BLOCK_BYTES]);
  const [first, second] = [0, 0].map(() => dice.below(buffer.length / unit) * unit).sort((a, b) => a - b);
  return [buffer.subarray(0, first), buffer.subarray(first, second), buffer.subarray(second)];
}

function byBlock(buffer, position) {
  return Array.from({ length: buffer.length / BLOCK_BYTES }, (_, index) => ({
    buffer: buffer.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES),
    position: position + index * BLOCK_BYTES,
  }));
}
