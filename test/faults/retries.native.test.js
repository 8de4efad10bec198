// A command whose status allows it is sent again. The drive counts the attempts.
import { createHook } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer as collect } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { open } from 'qpair';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { jsonOfScript } from '../support/child.js';
import { until } from '../vfio/support.js';
import { Opcode, startFlakyDrive } from './flaky-drive.js';

// These are written out from the NVMe specification.
const [INTERNAL, INTERRUPTED, NOT_READY, WRITE_FAULT, READ_ERROR] = [0x06, 0x21, 0x82, 0x280, 0x281];
const [CRD1, CRD3, DNR] = [0x800, 0x1800, 0x4000];
const BLOCK = 4096;
const SIDE_CORE = { name: 'cinterrupts', sideCore: true };
const POLICIES = { interrupt: 'interrupt', poll: 'poll', cinterrupts: 'cinterrupts', auto: 'auto', side: SIDE_CORE };

const drives = {};
beforeAll(async () => {
  [drives.vfio, drives.tcp] = await Promise.all(['vfio', 'tcp'].map(startFlakyDrive));
});
afterAll(() => Promise.all(Object.values(drives).map((drive) => drive.stop())));

async function openOn(drive, options) {
  drive.fail(0);
  const disk = await open(drive.target, { write: true, ...options });
  onTestFinished(() => disk.close());
  return disk;
}

function inBatch(disk, stage) {
  const batch = disk.batch();
  try {
    stage(batch);
    expect(batch.wait()).toBe(1);
    return batch.result(0);
  } finally {
    batch.close();
  }
}

/** Each way to move the bytes of `buffer` at position 0. */
const APIS = {
  promise: (disk, op, buffer) => disk[op](buffer, 0),
  blocking: (disk, op, buffer) => disk[`${op}Sync`](buffer, 0),
  vector: (disk, op, buffer) => disk[`${op}v`]([buffer.subarray(0, 512), buffer.subarray(512)], 0),
  batch: (disk, op, buffer) => inBatch(disk, (batch) => batch[op](0, buffer, 0)),
  async copied(disk, op, buffer) {
    const copy = Buffer.from(buffer);
    await disk[op](copy, 0);
    copy.copy(buffer);
  },
  async stream(disk, op, buffer) {
    if (op === 'write') await pipeline(Readable.from([buffer]), disk.createWriteStream({ autoClose: false }));
    else buffer.set(await collect(disk.createReadStream({ end: buffer.length - 1, autoClose: false })));
  },
};

describe.each(['vfio', 'tcp'])('%s', (transport) => {
  test.each(Object.keys(POLICIES))('rides out failures on every API, under %s', async (name) => {
    const drive = drives[transport];
    const disk = await openOn(drive, { policy: POLICIES[name] });
    const buffer = disk.allocate(BLOCK);
    for (const [api, move] of Object.entries(APIS)) {
      const data = randomBytes(BLOCK);
      buffer.set(data);
      for (const op of ['write', 'read']) {
        drive.fail(2, INTERRUPTED, Opcode[op], 0);
        await move(disk, op, op === 'read' ? buffer.fill(0) : buffer);
        expect(drive.attempts(), `${api} ${op}`).toBe(3);
      }
      expect(buffer.equals(data), api).toBe(true);
    }
    const others = [
      ['flush', () => disk.flush()],
      ['flush', () => inBatch(disk, (batch) => batch.flush(0))],
      ['trim', () => disk.trim(0, BLOCK)],
    ];
    for (const [op, request] of others) {
      drive.fail(2, INTERRUPTED, Opcode[op]);
      await request();
      expect(drive.attempts(), op).toBe(3);
    }
    expect(disk.stats()).toMatchObject({ retries: 30, errors: 0, inFlight: 0 });
  });

  test('gives up after five retries, and at once if the drive forbids them', async () => {
    const drive = drives[transport];
    const disk = await openOn(drive);
    const buffer = disk.allocate(BLOCK);
    for (const move of Object.values(APIS)) {
      const failure = () => (async () => move(disk, 'read', buffer))().catch((error) => error);
      drive.fail(100, READ_ERROR, Opcode.read, 0);
      expect(await failure()).toMatchObject({
        code: 'ERR_QPAIR_NVME_READ_ERROR',
        message: expect.stringContaining('failed, in 6 tries: unrecovered read error'),
      });
      expect(drive.attempts()).toBe(6);
      drive.fail(100, READ_ERROR | DNR, Opcode.read, 0);
      expect((await failure()).message).toContain('failed: unrecovered read error');
      expect(drive.attempts()).toBe(1);
    }
  });

  test('gives each of many requests its own retries, in slots that are used again', async () => {
    const drive = drives[transport];
    const disk = await openOn(drive, { depth: 4, policy: 'cinterrupts' });
    const blocks = Array.from({ length: 16 }, () => randomBytes(BLOCK));
    for (let round = 0; round < 4; round++) {
      drive.fail(5, INTERRUPTED, Opcode.write);
      await Promise.all(blocks.map((block, index) => disk.write(block, index * BLOCK)));
      expect(drive.attempts()).toBe(21);
    }
    const all = disk.allocate(16 * BLOCK);
    await disk.read(all, 0);
    expect(all.equals(Buffer.concat(blocks))).toBe(true);
  });

  test('a flush that was put off is no failed flush, and one that met an error is not sent again', async () => {
    const drive = drives[transport];
    for (const status of [INTERNAL, WRITE_FAULT]) {
      const disk = await openOn(drive);
      drive.fail(5, INTERRUPTED, Opcode.flush);
      await disk.flush();
      await disk.flush();
      drive.fail(1, status, Opcode.flush);
      await expect(disk.flush()).rejects.toThrow(`0x${status.toString(16)}`);
      await expect(disk.flush()).rejects.toThrow('earlier writes may be lost');
      expect(drive.attempts()).toBe(1);
    }
  });
});

test('only the failed part of a split request is sent again, and its error counts the tries', async () => {
  const drive = drives.vfio;
  const disk = await openOn(drive);
  const [data, buffer] = [randomBytes(512 << 10), disk.allocate(512 << 10)];
  // The model moves 128 KiB at a time, in blocks of 512 bytes.
  drive.fail(3, INTERRUPTED, Opcode.write, 512);
  await disk.write(data, 0, { durable: true });
  await disk.read(buffer, 0);
  expect([buffer.equals(data), drive.attempts(), disk.stats().retries]).toEqual([true, 4, 3]);
  drive.fail(100, WRITE_FAULT, Opcode.write, 512);
  await expect(disk.write(buffer, 0)).rejects.toThrow('failed after 262144 bytes, in 6 tries: write fault');
});

test.each([
  ['vfio', 'is not ready', NOT_READY, 2, 150],
  ['vfio', 'asks for a delay', INTERRUPTED | CRD1, 1, 200],
  ['tcp', 'asks for a delay', INTERRUPTED | CRD1, 1, 200],
])(
  'a %s drive that %s gets its pause, in which a polling thread sleeps',
  async (transport, _, status, times, leastMs) => {
    const disk = await openOn(drives[transport], { policy: 'poll' });
    drives[transport].fail(times, status, Opcode.read);
    const startMs = performance.now();
    disk.readSync(disk.allocate(BLOCK), 0);
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(leastMs);
    expect(disk.stats().wakeups).toBeGreaterThanOrEqual(times);
  },
);

describe.each(Object.keys(POLICIES))('in a pause of 25 s, under %s', (name) => {
  /** Resolves once a stretch of time has passed with no wake-up and no turn of the event loop for the disk. */
  async function untilAtRest(disk) {
    let turns = 0;
    const hook = createHook({ init: (_, type) => (turns += type === 'Immediate') }).enable();
    onTestFinished(() => hook.disable());
    const activity = () => turns + disk.stats().wakeups;
    for (let before; before !== activity(); await setTimeout(20)) before = activity();
  }

  test('the disk rests, serves others, and drops an aborted write for good', async () => {
    const drive = drives.vfio;
    const disk = await openOn(drive, { policy: POLICIES[name] });
    const [later, buffer] = [randomBytes(BLOCK), disk.allocate(BLOCK)];
    const controller = new AbortController();
    drive.fail(1, INTERRUPTED | CRD3, Opcode.write, 0);
    const write = disk.write(randomBytes(256 << 10), 0, controller);
    await until(() => drive.attempts() === 1);
    await untilAtRest(disk);
    await disk.read(buffer, 1 << 20);
    controller.abort();
    await expect(write).rejects.toMatchObject({ code: 'ERR_QPAIR_ABORTED' });
    await disk.write(later, 0);
    await disk.flush();
    await disk.read(buffer, 0);
    expect([buffer.equals(later), drive.attempts()]).toEqual([true, 2]);
    expect(disk.stats()).toMatchObject({ retries: 0, inFlight: 0 });
  });
});

test('a flush that times out before its retry is not sent again, and has lost nothing', async () => {
  const drive = drives.vfio;
  const disk = await openOn(drive);
  drive.fail(1, INTERRUPTED | CRD3, Opcode.flush);
  await expect(disk.flush({ timeoutMs: 30 })).rejects.toMatchObject({ code: 'ERR_QPAIR_TIMEOUT' });
  await until(() => disk.stats().inFlight === 0);
  await disk.flush();
  expect(drive.attempts()).toBe(2);
});

test('close() waits for a request that is pausing', async () => {
  const disk = await openOn(drives.vfio);
  drives.vfio.fail(1, NOT_READY, Opcode.write);
  expect(await Promise.all([disk.write(randomBytes(BLOCK), 0), disk.close()])).toEqual([BLOCK, undefined]);
});

test('closing a disk under a batch gives a pausing request one last try, and does not block for the pause', async () => {
  const disk = await openOn(drives.vfio);
  drives.vfio.fail(6, INTERRUPTED | CRD3, Opcode.read);
  const batch = disk.batch();
  batch.read(0, disk.allocate(BLOCK), 0);
  while (drives.vfio.attempts() === 0) batch.wait(1, 5);
  batch.wait(1, 20);
  await disk.close();
  expect(() => batch.result(0)).toThrow('command interrupted');
  expect(drives.vfio.attempts()).toBeLessThanOrEqual(2);
});

test('a flush that stays put off says to open the disk again', async () => {
  const disk = await openOn(drives.vfio);
  drives.vfio.fail(6, INTERRUPTED, Opcode.flush);
  await expect(disk.flush()).rejects.toMatchObject({ cure: expect.stringContaining('open it again') });
});

test('a pause keeps a process alive that has nothing else to do', async () => {
  drives.tcp.fail(2, NOT_READY, Opcode.read);
  const script = `
    import { open } from 'qpair';
    const disk = await open('${drives.tcp.target}');
    disk.read(disk.allocate(${BLOCK}), 0).then(console.log);`;
  expect([await jsonOfScript(script), drives.tcp.attempts()]).toEqual([BLOCK, 3]);
});

test("a batch's timeout and waitAny() both work across a pause", async () => {
  const drive = drives.vfio;
  const disk = await openOn(drive);
  const batch = disk.batch();
  drive.fail(2, NOT_READY, Opcode.read);
  batch.read(0, disk.allocate(BLOCK), 0);
  expect(batch.wait(1, 5)).toBe(0);
  batch.constructor.waitAny([batch]);
  expect([batch.wait(0), batch.result(0), drive.attempts()]).toEqual([1, BLOCK, 3]);
});
