// Writers that meet. A span is cut at random bytes, and each piece goes to a stream, a write or a trim of one of
// several disks. All run at once. No two name the same byte, so there is one right result, but they share blocks and
// pages, and on a file they race to extend it, beside preallocations.
import assert from 'node:assert/strict';
import { statSync } from 'node:fs';
import { open as openFile } from 'node:fs/promises';
import { finished } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { assertSameBytes } from './model.js';

export const SHARED_BYTES = 64 << 10;

class Round {
  #disks;
  #start;
  #isFile;
  /** What the span must hold in the end. Past the end of a file it is zeroes. */
  #model = Buffer.alloc(SHARED_BYTES);
  /** The ranges of a device that were trimmed, and may hold anything. */
  #unknown = [];
  /** The size that the requests made so far give a file, and the largest that it has been seen to have. */
  #size;
  #seenSize;
  plan = [];

  constructor(disks, start) {
    this.#disks = disks;
    this.#start = start;
    this.#isFile = disks[0].info.resizable;
  }

  /** A file ends anywhere in the span. Only one disk is told, so the size that the others know is stale. */
  async prepare(dice) {
    const disk = dice.pick(this.#disks);
    await disk.write(dice.fill(this.#model), this.#start);
    if (!this.#isFile) return;
    const kept = dice.oneIn(3) ? 0 : dice.below(SHARED_BYTES);
    this.#size = this.#seenSize = this.#start + kept;
    this.#model.fill(0, kept);
    this.plan.push(`the file ends at ${this.#size}`);
    await disk.truncate(this.#size);
  }

  async run(dice) {
    const actions = [this.#stream, this.#stream, this.#stream, this.#write, this.#write, this.#trim, undefined];
    const end = this.#start + SHARED_BYTES - dice.below(SHARED_BYTES / 2);
    const running = [];
    const launch = (action, from, to) => running.push(this.#launch(action, dice.fork(), from, to));
    for (let from = this.#start, to; from < end; from = to) {
      to = Math.min(end, from + 1 + dice.below(dice.pick([100, 2000, 12_000])));
      const action = dice.pick(actions);
      if (action !== undefined) launch(action, from, to);
      if (this.#isFile && dice.oneIn(12)) launch(this.#preallocate, from, Math.min(end, to + dice.below(8192)));
    }
    for (const { status, reason } of await Promise.allSettled(running)) if (status === 'rejected') throw reason;
  }

  /** A file's witness is node:fs. */
  async check() {
    const found = Buffer.alloc(SHARED_BYTES);
    if (this.#isFile) {
      const file = await openFile(this.#disks[0].info.target);
      await file.read(found, 0, SHARED_BYTES, this.#start).finally(() => file.close());
      assert.equal(this.#watchSize(), this.#size, `the file has ${this.#seenSize} bytes for ${this.#size}`);
    } else {
      await this.#disks[0].read(found, this.#start);
    }
    for (const [from, to] of this.#unknown) found.copy(this.#model, from, from, to);
    assertSameBytes(found, this.#model, `the span at ${this.#start}`);
  }

  async #launch(action, dice, from, to) {
    for (let turns = dice.below(4); turns > 0; turns--) await nextTurn();
    await action.call(this, dice.pick(this.#disks), dice, from, to);
    this.#watchSize();
  }

  #watchSize() {
    if (!this.#isFile) return undefined;
    const { size } = statSync(this.#disks[0].info.target);
    assert.ok(size >= this.#seenSize, `the file shrank from ${this.#seenSize} to ${size} bytes`);
    assert.ok(size <= this.#size, `the file grew to ${size} bytes, and nothing was sent past ${this.#size}`);
    this.#seenSize = size;
    return size;
  }

  #note(what, disk, from, to) {
    this.plan.push(`${what} of disk ${this.#disks.indexOf(disk)} from ${from} to ${to}`);
  }

  #newData(dice, from, to) {
    const data = dice.fill(Buffer.alloc(to - from));
    data.copy(this.#model, from - this.#start);
    this.#size = Math.max(this.#size, to);
    return data;
  }

  /** Once its writes have called back, a stream's bytes must arrive whether it is ended, destroyed or left open. */
  async #stream(disk, dice, from, to) {
    const fate = dice.pick(['ended', 'ended', 'destroyed', 'flushed']);
    this.#note(`a stream, then ${fate},`, disk, from, to);
    const data = this.#newData(dice, from, to);
    const options = { highWaterMark: dice.pick([700, 4096, 16_384]), depth: 1 + dice.below(4) };
    const stream = disk.createWriteStream({ ...options, start: from, durable: dice.oneIn(16) });
    const closed = finished(stream).catch((error) => (error.code === 'ERR_STREAM_PREMATURE_CLOSE' ? undefined : error));
    try {
      await writeInChunks(stream, dice, data);
      if (fate === 'flushed') {
        await disk.flush();
        const found = Buffer.alloc(data.length);
        await dice.pick(this.#disks).read(found, from);
        assertSameBytes(found, data, `the open stream at ${from}, after a flush`);
      }
    } finally {
      if (fate === 'destroyed') stream.destroy();
      else stream.end();
      assert.ifError(await closed);
    }
  }

  async #write(disk, dice, start, end) {
    const [from, to] = within(start, end, disk.info.direct ? disk.info.blockSize : 1);
    if (from >= to) return;
    this.#note('a write', disk, from, to);
    await disk.write(this.#newData(dice, from, to), from, { durable: dice.oneIn(16) });
  }

  async #trim(disk, _dice, start, end) {
    const [from, to] = within(start, end, this.#isFile ? 1 : disk.info.blockSize);
    if (from >= to) return;
    this.#note('a trim', disk, from, to);
    if (this.#isFile) this.#model.fill(0, from - this.#start, to - this.#start);
    else this.#unknown.push([from - this.#start, to - this.#start]);
    await disk.trim(from, to - from);
  }

  /** It changes no byte, so it may overlap any other request. */
  async #preallocate(disk, _dice, from, to) {
    this.#note('a preallocation', disk, from, to);
    this.#size = Math.max(this.#size, to);
    await disk.preallocate(from, to - from);
  }
}

/** The whole units of a range. */
function within(from, to, unit) {
  return [Math.ceil(from / unit) * unit, Math.floor(to / unit) * unit];
}

/** Resolves once every chunk has called back. Some chunks wait for the last one, and the others queue behind it. */
async function writeInChunks(stream, dice, data) {
  const outcomes = [];
  for (let at = 0, bytes; at < data.length; at += bytes) {
    bytes = 1 + dice.below(data.length);
    outcomes.push(new Promise((resolve) => stream.write(data.subarray(at, at + bytes), resolve)));
    if (dice.oneIn(2)) await outcomes.at(-1);
    if (dice.oneIn(4)) await nextTurn();
  }
  for (const error of await Promise.all(outcomes)) assert.ifError(error);
}

/**
 * Runs one round on `SHARED_BYTES` from `start`, which is a multiple of every block size, and checks the result.
 * `disks` are open on one target. A file loses all that it has from `start` on.
 */
export async function shareSpan(disks, start, dice) {
  const round = new Round(disks, start);
  await round.prepare(dice);
  try {
    await round.run(dice);
    await round.check();
  } catch (cause) {
    throw new Error(`${cause.message}, in this round:\n${round.plan.join('\n')}`, { cause });
  }
}
