// A drive that does not answer delays its own requests and nothing else. Each pause ends by itself after a while, so a
// thread that it blocks goes on, and then finds that the drive is no longer paused.
import { createReadStream, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { buffer as gather } from 'node:stream/consumers';
import { open } from 'qpair';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { jsonOfScript } from '../support/child.js';
import { confined } from '../support/confine.js';
import { FILE_ENGINES } from '../support/engines.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { newFile, openForTest, system } from '../support/files.js';

const PAUSE_MS = 10_000;
const DEVICES = Object.fromEntries(
  ['fuse', 'raw', 'ext4', 'xfs'].map((kind) => [kind, sharedFaultyDevice(afterAll, { kind })]),
);

/** Runs a script that has the device's controls as `device`, and returns what it prints. */
function runBeside(device, isUringBlocked, body) {
  const source = `
    import assert from 'node:assert/strict';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { open } from 'qpair';
    import { Controls } from './test/support/faulty-device.js';
    const device = new Controls(${JSON.stringify(device.control)});
    const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
    ${body}`;
  return jsonOfScript(source, { prefix: isUringBlocked ? confined('no-uring') : [] }).finally(() => device.resume());
}

/** Makes two files of 8 KiB and syncs their file system. Returns source that defines `path` and `otherPath`. */
function twoFilesOn({ folder }, name) {
  const paths = [`${folder}/${name}`, `${folder}/${name}, other`];
  for (const path of paths) writeFileSync(path, Buffer.alloc(8192));
  // A read leaves an access time in the future alone, so no read of the other file waits for the journal.
  utimesSync(paths[1], new Date(Date.now() + 3_600_000), new Date());
  system('sync', '--file-system', folder);
  return `const [path, otherPath] = ${JSON.stringify(paths)};`;
}

describe.for(['fuse', 'ext4'])('while hundreds of requests wait for a paused drive under %s', (kind) => {
  const ways = [...FILE_ENGINES.map((engine) => [engine, false]), ['auto', true]];

  test.for(ways)(
    'another drive commits and reads, on %s (io_uring blocked: %s)',
    async ([engine, blocked], context) => {
      const device = await DEVICES[kind](context);
      const paths = [0, 1, 2, 3].map((index) =>
        kind === 'fuse' ? device.twins[index] : `${device.folder}/${engine}-${index}`,
      );
      const result = await runBeside(
        device,
        blocked,
        `
      const COUNT = 150;
      const options = { engine: '${engine}', write: true, create: true, depth: 256 };
      const paths = ${JSON.stringify(paths)};
      const [flusher, writer, reader] = await Promise.all(paths.slice(0, 3).map((path) => open(path, options)));
      // Written with direct I/O, the last file is not in the page cache.
      const filler = await open(paths[3], options);
      for (const disk of [writer, reader, filler]) await disk.write(disk.allocate(COUNT * 8192), 0, { durable: true });
      await filler.close();
      const cachedReader = await open(paths[3], { ...options, direct: false });
      const healthy = await Promise.all([
        open(${JSON.stringify(newFile(''))}, options),
        open(${JSON.stringify(newFile(''))}, { ...options, direct: false }),
      ]);
      await flusher.write(flusher.allocate(4096), 0);

      device.pause({ atMostMs: ${PAUSE_MS} });
      let settled = 0;
      const held = [
        ...times(COUNT, () => flusher.flush()),
        ...times(COUNT, (index) => writer.write(writer.allocate(4096), index * 8192)),
        ...times(COUNT, (index) => reader.read(reader.allocate(4096), index * 8192)),
        ...times(COUNT, (index) => cachedReader.read(cachedReader.allocate(4096), index * 8192)),
      ].map((request) => request.then(() => settled++));
      await device.until(({ held, paused }) => held > 0 || !paused);
      await sleep(50);
      for (const disk of healthy) {
        await disk.write(disk.allocate(4096), disk.info.size);
        await disk.flush();
        assert.equal(await disk.read(disk.allocate(4096), 0), 4096);
      }
      console.log(JSON.stringify({ paused: device.state().paused, settled }));
      device.resume();
      await Promise.all(held);
      await Promise.all([flusher, writer, reader, cachedReader, ...healthy].map((disk) => disk.close()));`,
      );
      expect(result).toEqual({ paused: true, settled: 0 });
    },
  );
});

test.for(FILE_ENGINES)('the flushes of eight files are at the drive together, on %s', async (engine, context) => {
  const device = await DEVICES.fuse(context);
  const held = await runBeside(
    device,
    false,
    `
    const paths = ${JSON.stringify(device.twins)};
    const disks = await Promise.all(paths.map((path) => open(path, { engine: '${engine}', write: true })));
    for (const disk of disks) await disk.write(disk.allocate(4096), 0);
    device.pause({ atMostMs: ${PAUSE_MS} });
    const flushes = Promise.all(disks.map((disk) => disk.flush()));
    let most = 0;
    await device.until(({ held, paused }) => (most = Math.max(most, held)) === 8 || !paused);
    console.log(most);
    device.resume();
    await flushes;`,
  );
  expect(held).toBe(8);
});

describe.for(['raw', 'ext4', 'xfs'])('with the default options and a paused drive under %s', (kind) => {
  const [WRITE_BYTES, GAP_BYTES, RANGES] = [2 << 20, 65_536, 4];
  const STRIDE_BYTES = WRITE_BYTES + GAP_BYTES;

  test.for([false, true])('timers fire and large writes time out (io_uring blocked: %s)', async (blocked, context) => {
    const device = await DEVICES[kind](context);
    const result = await runBeside(
      device,
      blocked,
      `
      const disk = await open(${JSON.stringify(device.target)}, { write: true });
      await disk.write(disk.allocate(${RANGES * STRIDE_BYTES}).fill('o'), 0);
      await disk.flush();
      const buffers = times(${RANGES}, (range) => disk.allocate(${WRITE_BYTES}).fill(range + 1));
      const write = (range, options) => disk.write(buffers[range], range * ${STRIDE_BYTES}, options);

      device.pause({ atMostMs: ${PAUSE_MS} });
      const timer = sleep(10).then(() => device.state().paused);
      const writes = times(100, (index) => write(index % ${RANGES}, { timeoutMs: 100 }).catch(({ code }) => code));
      const outcomes = [...new Set(await Promise.all(writes))];
      console.log(JSON.stringify({ outcomes, pausedAtTimer: await timer, pausedAtTimeouts: device.state().paused }));
      device.resume();

      // A write that timed out may still run, or not. These put the last two ranges beyond doubt.
      await Promise.all([write(2), write(3), disk.flush()]);
      await disk.close();`,
    );
    expect(result).toEqual({ outcomes: ['ERR_QPAIR_TIMEOUT'], pausedAtTimer: true, pausedAtTimeouts: true });

    const found = await gather(createReadStream(device.target, { end: RANGES * STRIDE_BYTES - 1 }));
    expect(found.length).toBe(RANGES * STRIDE_BYTES);
    const isAll = (at, byte) => found.subarray(at, at + 512).equals(Buffer.alloc(512, byte));
    const wrong = [];
    for (let at = 0; at < found.length; at += 512) {
      const [range, isGap] = [Math.floor(at / STRIDE_BYTES), at % STRIDE_BYTES >= WRITE_BYTES];
      const right = isGap ? isAll(at, 'o') : isAll(at, range + 1) || (range < 2 && isAll(at, 'o'));
      if (!right) wrong.push(at);
    }
    expect(wrong.slice(0, 10)).toEqual([]);
  });
});

test.for(['io_uring', 'aio'])(
  "more buffered writes than a drive has tags do not hold back another file's direct reads, on %s",
  async (engine, context) => {
    const device = await DEVICES.ext4(context);
    const tags = Number(readFileSync(`/sys/block/${basename(device.path)}/queue/nr_requests`, 'utf8'));
    const result = await runBeside(
      device,
      false,
      `${twoFilesOn(device, `${engine}, tags`)}
      const options = { engine: '${engine}', write: true, depth: ${tags + 1} };
      const writer = await open(path, { ...options, direct: false });
      const [appender, reader] = [await open(path, options), await open(otherPath, options)];

      // A direct append keeps the inode's lock, so the buffered writes stay in flight and never reach the drive.
      device.pause({ ops: ['write'], atMostMs: ${PAUSE_MS} });
      const append = appender.write(appender.allocate(4096), 8 << 20);
      await device.until(({ held, paused }) => held > 0 || !paused);
      let written = 0;
      const write = (index) => writer.write(writer.allocate(4096), index * 4096).then(() => written++);
      const writes = times(${tags + 1}, write);
      // The writes are submitted in a turn of their own, so that the reads come after them.
      await sleep(10);
      const read = await Promise.all(times(2, (index) => reader.read(reader.allocate(4096), index * 4096)));
      console.log(JSON.stringify({ read, written, paused: device.state().paused }));
      device.resume();
      await Promise.all([append, ...writes]);
      await Promise.all([writer, appender, reader].map((disk) => disk.close()));`,
    );
    expect(result).toEqual({ read: [4096, 4096], written: 0, paused: true });
  },
);

// Under relatime, the first read after a write updates the access time. ext4 does that within the submitting call, and
// waits there while the inode is being written to the journal.
describe.for(['io_uring', 'aio'])('while ext4 commits its journal to a paused drive, on %s', (engine) => {
  const afterRead = (change) => ({
    direct: false,
    script: `await disk.read(block(), 0); await nextClockTick(); ${change};`,
  });
  // Each script leaves `disk` with a write that is newer than the file's access time.
  const WRITES = {
    'blocked the thread': afterRead('disk.writeSync(block(), 0)'),
    'was a truncation': afterRead('await disk.truncate(4 << 20)'),
    'node:fs made': afterRead("writeFileSync(path, 'text', { flag: 'r+' })"),
    'is dated in the future': {
      direct: false,
      script: `
        utimesSync(path, new Date(), new Date(Date.now() + 3_600_000));
        await nextClockTick();
        await disk.read(block(), 0);`,
    },
    'is over': { direct: false, script: 'await disk.write(block(), 0);' },
    'is still at the drive': {
      direct: true,
      script: `
        await disk.read(block(), 0);
        await nextClockTick();
        await holdAtDrive(() => disk.write(block(), 4096));`,
    },
    'an earlier read overtook': {
      direct: false,
      // A direct append keeps the inode's lock, so the buffered write sets the file's times only after the read.
      script: `
        const appender = await open(path, options);
        await holdAtDrive(() => appender.write(block(), 8 << 20));
        pending.push(disk.write(block(), 4096));
        await nextClockTick();
        await disk.read(block(), 0);
        device.resume();
        await Promise.all(pending);
        await appender.close();`,
    },
  };

  test.for(Object.entries(WRITES))(
    'timers fire beside a read after a write that %s',
    async ([name, write], context) => {
      const device = await DEVICES.ext4(context);
      const result = await runBeside(
        device,
        false,
        `${twoFilesOn(device, `${engine}, ${name}`)}
      import { statSync, utimesSync, writeFileSync } from 'node:fs';
      const options = { engine: '${engine}', write: true };
      const disk = await open(path, { ...options, direct: ${write.direct} });
      const other = await open(otherPath, options);
      const block = () => disk.allocate(4096);
      // A file's times have the grain of the coarse clock, which is 10 ms at most.
      const nextClockTick = () => sleep(25);
      const pending = [];
      async function holdAtDrive(start) {
        const before = device.state().held;
        device.pause({ ops: ['write', 'flush'], atMostMs: ${PAUSE_MS} });
        pending.push(start());
        await device.until(({ held, paused }) => held > before || !paused);
      }

      // Flushing a file that has grown commits the journal, which also has the inode of the file that is read.
      await other.write(block(), 8192);
      ${write.script}
      await holdAtDrive(() => other.flush());
      await nextClockTick();
      const { atimeMs } = statSync(path);
      // A drive that has just completed a request does not count as stalled, which would send any read to a worker.
      await other.read(block(), 0);
      pending.push(disk.read(block(), 0));
      await sleep(10);
      const pausedAtTimer = device.state().paused;
      device.resume();
      await Promise.all(pending);
      console.log(JSON.stringify({ pausedAtTimer, updatedAccessTime: statSync(path).atimeMs > atimeMs }));
      await Promise.all([disk.close(), other.close()]);`,
      );
      expect(result).toEqual({ pausedAtTimer: true, updatedAccessTime: true });
    },
  );
});

describe.for([{}, { write: true }, { write: true, direct: false }])('a file on paused FUSE, with %j', (options) => {
  /** Runs `action`, while a timer lets the file system answer one request at a time. A blocked thread has no timers. */
  async function stepThrough(device, action) {
    device.pause({ ops: ['metadata'], atMostMs: PAUSE_MS });
    let steps = 0;
    const timer = setInterval(() => {
      if (device.state().held === 0) return;
      steps++;
      device.step();
    }, 1);
    try {
      const value = await action();
      return { value, paused: device.state().paused, wasHeld: steps > 0 };
    } finally {
      clearInterval(timer);
      device.resume();
    }
  }

  test('leaves timers running while it opens', async (context) => {
    const device = await DEVICES.fuse(context);
    const { value: disk, ...seen } = await stepThrough(device, () => open(device.target, options));
    onTestFinished(() => disk.close());
    expect(seen).toEqual({ paused: true, wasHeld: true });
  });

  test('leaves timers running while it closes', async (context) => {
    const device = await DEVICES.fuse(context);
    const disk = await openForTest(device.target, options);
    await disk.read(disk.allocate(4096), 0);
    expect(await stepThrough(device, () => disk.close())).toMatchObject({ paused: true, wasHeld: true });
  });
});
