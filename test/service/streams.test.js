import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer as gather } from 'node:stream/consumers';
import { finished, pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { open } from 'qpair';
import { expect, onTestFinished, test } from 'vitest';
import { Dice } from '../soak/dice.js';
import { scratchDirectory } from '../support/scratch.js';

const dice = new Dice(3);
const noise = (bytes) => dice.fill(Buffer.alloc(bytes));
const path = join(scratchDirectory(), 'data');
const nearBlocks = fc.oneof(
  fc.nat(20_000),
  fc.tuple(fc.nat(8), fc.constantFrom(-1, 0, 1)).map(([blocks, off]) => Math.max(0, blocks * 512 + off)),
);
const shape = fc.record({
  start: nearBlocks,
  highWaterMark: fc.integer({ min: 200, max: 9000 }),
  depth: fc.integer({ min: 1, max: 6 }),
});

async function onFile(content, options, use) {
  writeFileSync(path, content);
  const disk = await open(path, { write: true, ...options });
  try {
    return await use(disk);
  } finally {
    await disk.close();
  }
}

async function openSim(settings, options) {
  const disk = await open(`sim:${settings}`, { write: true, ...options });
  onTestFinished(() => disk.close());
  return disk;
}

test('a read stream gives exactly the bytes of any range', async () => {
  const property = async (size, options, length, direct) => {
    const content = noise(size);
    const end = length === null ? undefined : options.start + length;
    const read = await onFile(content, { direct }, (disk) => gather(disk.createReadStream({ ...options, end })));
    return read.equals(content.subarray(options.start, (end ?? size) + 1));
  };
  await fc.assert(fc.asyncProperty(nearBlocks, shape, fc.option(nearBlocks), fc.boolean(), property), {
    seed: 1,
    numRuns: 80,
  });
});

test('a write stream of any chunks changes only its own bytes, and the file ends at its true length', async () => {
  const property = async (size, options, lengths, direct) => {
    const content = noise(size);
    const chunks = lengths.map(noise);
    await onFile(content, { direct }, (disk) => pipeline(Readable.from(chunks), disk.createWriteStream(options)));
    const written = Buffer.concat(chunks);
    const expected = Buffer.alloc(written.length === 0 ? size : Math.max(size, options.start + written.length));
    content.copy(expected);
    written.copy(expected, options.start);
    return readFileSync(path).equals(expected);
  };
  const lengths = fc.array(nearBlocks, { maxLength: 5 });
  await fc.assert(fc.asyncProperty(nearBlocks, shape, lengths, fc.boolean(), property), { seed: 1, numRuns: 120 });
});

test('a read stream follows a file that grew after it was opened', async () => {
  const content = noise(30_001);
  await onFile(content.subarray(0, 100), {}, async (disk) => {
    appendFileSync(path, content.subarray(100));
    expect((await gather(disk.createReadStream({ highWaterMark: 4096 }))).equals(content)).toBe(true);
  });
});

test('streams reach the last byte of a device, and wait for room on a crowded disk', async () => {
  const disk = await openSim('size=64k,order=random', { depth: 1, maxWaiting: 1 });
  const content = noise(65_536 - 7);
  const options = { start: 7n, highWaterMark: 12_288, depth: 8 };
  await pipeline(Readable.from([content]), disk.createWriteStream({ ...options, durable: true }));
  expect(disk.stats().flushes).toBe(1);
  expect((await gather(disk.createReadStream(options))).equals(content)).toBe(true);
  await expect(pipeline(Readable.from([noise(65_537)]), disk.createWriteStream())).rejects.toThrow(/65536/);
});

test('a read stream keeps depth requests in flight, and stops when its reader does', async () => {
  const disk = await openSim('size=1g');
  const stream = disk.createReadStream({ depth: 5, highWaterMark: 4096 });
  stream.read(0);
  expect(disk.stats().inFlight).toBe(5);
  for await (const _ of stream) break;
  if (!stream.closed) await new Promise((resolve) => stream.on('close', resolve));
  expect(disk.stats().inFlight).toBe(0);
  expect(disk.stats().reads).toBeLessThan(10);
});

test('little is read twice for a reader that stalls at every chunk', async () => {
  const disk = await openSim('size=1g');
  let bytes = 0;
  for await (const chunk of disk.createReadStream({ end: (1 << 20) - 1 })) {
    bytes += chunk.length;
    await sleep(120);
  }
  expect(bytes).toBe(1 << 20);
  expect(disk.stats().bytesRead).toBeLessThanOrEqual(1.5 * bytes);
});

test('a failed request, an abort or a closed disk fails the stream', async () => {
  const broken = await openSim('errors=100%');
  await expect(gather(broken.createReadStream())).rejects.toMatchObject({ code: 'EIO' });
  await expect(pipeline(Readable.from([noise(3 << 20)]), broken.createWriteStream())).rejects.toMatchObject({
    code: 'EIO',
  });
  await expect(pipeline(Readable.from([noise(256 << 10)]), broken.createWriteStream())).rejects.toMatchObject({
    code: 'EIO',
  });

  const disk = await openSim('size=1g');
  await expect(gather(disk.createReadStream({ signal: AbortSignal.abort() }))).rejects.toMatchObject({
    name: 'AbortError',
  });
  const outcome = expect(gather(disk.createReadStream())).rejects.toThrow(/closed/);
  await disk.close();
  await outcome;
});

test('a listener may release each chunk, and ask for more at once', async () => {
  const disk = await openSim('size=1m');
  const stream = disk.createReadStream({ end: 16_383, highWaterMark: 4096 });
  let bytes = 0;
  stream.on('data', (chunk) => {
    bytes += chunk.length;
    disk.release(chunk);
    stream.read(0);
  });
  await finished(stream);
  expect(bytes).toBe(16_384);
});

test('a wrong option is named', async () => {
  const disk = await openSim('size=1m');
  expect(() => disk.createReadStream({ strat: 1 })).toThrow('did you mean start?');
  expect(() => disk.createReadStream({ start: 9, end: 8 })).toThrow('end 8 before start 9');
  expect(() => disk.createWriteStream({ start: -1 })).toThrow('option start of createWriteStream is -1');
});
