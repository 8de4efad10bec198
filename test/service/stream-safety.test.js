// What a write stream may touch, and what it owes once a write has called back.
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { buffer as gather } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises';
import { open } from 'qpair';
import { describe, expect, test, vi } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { FILE_MODES } from '../support/engines.js';
import { newFile, newLoopDevice, openForTest } from '../support/files.js';

const put = (disk, start, bytes, options) => pipeline([bytes], disk.createWriteStream({ start, ...options }));
const calledBack = (stream, bytes) =>
  new Promise((resolve, reject) => stream.write(bytes, (error) => (error ? reject(error) : resolve())));

/** Has streams write adjacent ranges of `data` at once, on each of `disks` in turn. */
function putSegments(disks, data, length) {
  const starts = Array.from({ length: Math.ceil(data.length / length) }, (_, index) => index * length);
  return Promise.all(
    starts.map((start, index) => put(disks[index % disks.length], start, data.subarray(start, start + length))),
  );
}

describe.each(FILE_MODES)('on a file, with %o', (way) => {
  const openFile = (path) => openForTest(path, { write: true, ...way });

  test('a stream does not cut away what another disk writes further on', async () => {
    const path = newFile('');
    const [disk, other] = [await openFile(path), await openFile(path)];
    const far = Buffer.from(noise('far', 4096));
    await other.write(far, 65_536);
    for (let round = 0; round < 20; round++) {
      await disk.truncate(0);
      await Promise.all([put(disk, 0, noise('near', 1000)), turn().then(() => other.write(far, 65_536))]);
      expect(readFileSync(path).subarray(65_536).equals(far)).toBe(true);
    }
  });

  test.each([100, 700, 100_000])('streams of %i bytes from two disks keep their neighbours whole', async (length) => {
    const path = newFile('');
    const data = Buffer.from(noise('segments', 12 * length));
    await putSegments([await openFile(path), await openFile(path)], data, length);
    expect(readFileSync(path).equals(data)).toBe(true);
  });

  test('a stream and the direct writes of another disk may share a page', async () => {
    const path = newFile(Buffer.alloc(4096, 1));
    const [disk, other] = [await openFile(path), await openForTest(path, { write: true, engine: way.engine })];
    const { blockSize } = other.info;
    for (let round = 0; round < 60; round++) {
      const data = Buffer.from(noise(`page ${round}`, 2 * blockSize));
      const write = () => other[round % 2 ? 'write' : 'writeSync'](data.subarray(blockSize), blockSize);
      await Promise.all([put(disk, 7, data.subarray(7, blockSize)), round % 3 ? turn().then(write) : write()]);
      await disk.flush();
      expect((await gather(other.createReadStream({ start: 7, end: data.length - 1 }))).equals(data.subarray(7))).toBe(
        true,
      );
    }
  });

  test('a killed stream leaves only the bytes that it was sent, with no gap', async () => {
    for (const length of [10_000, 3_000_001]) {
      const path = newFile('');
      const source = `
        import { pipeline } from 'node:stream/promises';
        import { open } from 'qpair';
        const disk = await open(${JSON.stringify(path)}, { write: true, ...${JSON.stringify(way)} });
        for (let start = 0; ; start += ${length}) {
          await pipeline([Buffer.alloc(${length}, 1)], disk.createWriteStream({ start, highWaterMark: 16384, depth: 32 }));
          if (start === 0) console.log();
        }`;
      // The file is watched as it grows, as any moment could have been that of the kill.
      let watching;
      const watch = async (child) => {
        await once(child.stdout, 'data');
        let zero = -1;
        for (let look = 0; look < 20 && zero < 0 && statSync(path).size < 32 << 20; look++, await sleep(1)) {
          child.kill('SIGSTOP');
          await sleep(2);
          zero = readFileSync(path).indexOf(0);
          child.kill('SIGCONT');
        }
        child.kill('SIGKILL');
        return zero;
      };
      const onSpawn = (child) => {
        watching = watch(child);
      };
      expect((await runScript(source, { onSpawn })).signal).toBe('SIGKILL');
      expect([await watching, readFileSync(path).indexOf(0)]).toEqual([-1, -1]);
    }
  });

  test.each([
    ['flush()', (disk) => disk.flush()],
    ['flushSync()', (disk) => disk.flushSync()],
    ['close()', (disk) => disk.close()],
    ['destroy()', (_, stream) => once(stream.destroy(), 'close')],
    ['an idle moment', (disk) => vi.waitUntil(() => statSync(disk.info.target).size === 300_001, 10_000)],
  ])('what a write has called back for is in the file after %s', async (_, act) => {
    const path = newFile('');
    const disk = await openFile(path);
    const data = Buffer.from(noise('held', 300_001));
    const stream = disk.createWriteStream();
    await calledBack(stream, data);
    const acting = act(disk, stream);
    if (acting !== undefined) await acting;
    expect(readFileSync(path).equals(data)).toBe(true);
  });

  test('the size and the end of the file count what a write has called back for', async () => {
    const path = newFile('');
    const disk = await openFile(path);
    for (const word of ['one', 'two']) await calledBack(disk.createWriteStream({ start: disk.info.size }), word);
    await calledBack(disk.createWriteStream({ start: 100_000 }), 'far');
    const seen = Buffer.alloc(4096);
    expect([disk.info.size, await disk.read(seen, 0), seen.toString('latin1', 0, 6)]).toEqual([
      100_003,
      4096,
      'onetwo',
    ]);
  });

  test('later reads, writes and truncations come after what a write has called back for', async () => {
    const path = newFile('');
    const disk = await openFile(path);
    const stream = disk.createWriteStream();
    const seen = Buffer.alloc(5);
    await calledBack(stream, 'first');
    disk.readSync(seen, 0);
    expect(seen.toString()).toBe('first');
    await calledBack(stream, 'second');
    await disk.write(Buffer.alloc(4096, 'w'), 0);
    await calledBack(stream, Buffer.alloc(5000));
    await disk.truncate(11);
    await once(stream.end(), 'close');
    expect(readFileSync(path, 'latin1')).toBe('w'.repeat(11));
  });
});

test('streams that share a block of a loop device do not undo each other', async (context) => {
  const { device, file } = newLoopDevice(context, { blockSize: 4096, contents: Buffer.alloc(65_536, 'o') });
  const disk = await openForTest(device, { write: true });
  const data = Buffer.from(noise('device', 20_000));
  await putSegments([disk], data, 700);
  await disk.flush();
  expect(
    readFileSync(file)
      .subarray(0, 65_536)
      .equals(Buffer.concat([data, Buffer.alloc(45_536, 'o')])),
  ).toBe(true);
});

test.each([1, 128])('nor do they on a drive that reorders requests, at depth %i', async (depth) => {
  const disk = await openForTest('sim:size=1m,order=random', { write: true, depth, maxWaiting: 0 });
  const data = Buffer.from(noise('drive', 20_000));
  await putSegments([disk], data, 300);
  expect((await gather(disk.createReadStream({ end: data.length - 1 }))).equals(data)).toBe(true);
});

test.each(['', 'process.exit();'])(
  'a process that ends with "%s" first writes what it was told is written',
  async (end) => {
    const path = newFile('');
    const { stderr } = await runScript(`
    import { open } from 'qpair';
    const disk = await open(${JSON.stringify(path)}, { write: true });
    disk.createWriteStream().write('last words', () => { ${end} });`);
    expect([stderr, readFileSync(path, 'utf8')]).toEqual(['', 'last words']);
  },
);

test('a write that cannot be done is not called back for', async () => {
  const closed = await open(newFile(''), { write: true });
  await closed.close();
  const cases = [
    [await openForTest(newFile('')), 'ERR_QPAIR_READ_ONLY'],
    [await openForTest('sim:size=64k', { write: true }), 'ENOSPC'],
    [closed, 'ERR_QPAIR_CLOSED'],
  ];
  for (const [disk, code] of cases) {
    const stream = disk.createWriteStream({ start: 65_535 }).on('error', () => {});
    await expect(calledBack(stream, 'ab')).rejects.toMatchObject({ code });
  }
  await cases[1][0].flush();
});

test('when bytes that were called back for are lost, the stream and close() both say so', async () => {
  const disk = await open('sim:errors=100%', { write: true });
  const stream = disk.createWriteStream();
  const failure = once(stream, 'error');
  await calledBack(stream, 'lost');
  await expect(disk.close()).rejects.toMatchObject({ code: 'EIO' });
  expect(await failure).toMatchObject([{ code: 'EIO' }]);
});

test('autoClose closes the disk when a stream ends or is destroyed, and only then', async () => {
  const path = newFile('');
  const closedCode = (disk) => disk.read(Buffer.alloc(1), 0).then(String, (error) => error.code);
  const writer = await open(path, { write: true });
  await put(writer, 0, 'ab');
  expect(await closedCode(writer)).toBe('1');
  await once(writer.createWriteStream({ start: 2, autoClose: true }).end('cd'), 'close');
  const [reader, dropped] = [await open(path), await open(path)];
  const stream = reader.createReadStream({ autoClose: true });
  expect(await Promise.all([gather(stream).then(String), once(stream, 'close')])).toEqual(['abcd', []]);
  await once(dropped.createReadStream({ autoClose: true }).destroy(), 'close');
  expect(await Promise.all([writer, reader, dropped].map(closedCode))).toEqual(Array(3).fill('ERR_QPAIR_CLOSED'));
});

test('a loss that autoClose would hide behind another error is a warning', async () => {
  const disk = await open('sim:errors=100%', { write: true });
  const stream = disk.createWriteStream({ autoClose: true });
  await calledBack(stream, 'lost');
  const outcome = Promise.all([once(stream, 'error'), once(process, 'warning')]);
  stream.destroy(new Error('the client left'));
  expect(await outcome).toMatchObject([[{ message: 'the client left' }], [{ code: 'EIO' }]]);
});

test('a stream takes none of the room that ready() gave to others', async () => {
  const disk = await openForTest('sim:size=64m', { write: true, depth: 4, maxWaiting: 4 });
  let streaming = true;
  const readers = Array.from({ length: 16 }, async () => {
    while (streaming) await disk.ready().then(() => disk.read(disk.allocate(4096), 60 << 20));
  });
  const written = pipeline(Array(20).fill(Buffer.alloc(1 << 20)), disk.createWriteStream({ start: 100 }));
  await Promise.all([...readers, written.finally(() => (streaming = false))]);
  expect(disk.stats().bytesWritten).toBeGreaterThanOrEqual(20 << 20);
});

test('an exit gives up on a target that cannot answer, and says so', async () => {
  const { status, stderr } = await runScript(`
    import { open, serve } from 'qpair';
    const { info } = await serve(await open('sim:', { write: true }), { port: 0, write: true });
    const disk = await open('nvme+tcp://127.0.0.1:' + info.port + '/' + info.nqn + '/1', { write: true });
    disk.createWriteStream().write('held', () => process.exit());`);
  expect({ status, stderr }).toEqual({
    status: 1,
    stderr: expect.stringMatching(/^qpair: .*no answer.*close\(\).*\n$/),
  });
});
