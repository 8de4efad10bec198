// readv() and writev() on a file, with node:fs as the witness. The conformance suite has what every target shares.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { FILE_MODES } from '../support/engines.js';
import { newFile, openForTest } from '../support/files.js';

describe.each(FILE_MODES)('with %j', (mode) => {
  test('a vector of more buffers than one system call takes extends a file, and reads back', async () => {
    const path = newFile('');
    const disk = await openForTest(path, { write: true, ...mode });
    // IOV_MAX is 1,024.
    const vector = Array.from({ length: 1100 }, () => disk.allocate(4096));
    const data = noise('many', 1100 * 4096);
    for (const [index, buffer] of vector.entries()) data.copy(buffer, 0, index * 4096);
    expect(await disk.writev(vector, 0n)).toBe(data.length);
    expect(disk.info.size).toBe(data.length);
    assertSameBytes(readFileSync(path), data, 'the file');
    for (const buffer of vector) buffer.fill(0);
    expect(await disk.readv(vector, 0)).toBe(data.length);
    assertSameBytes(Buffer.concat(vector), data, 'the vector');
    expect(disk.stats()).toMatchObject({ reads: 1, writes: 1 });
  });

  test('a read past the last byte leaves the rest of plain buffers alone', async () => {
    const data = noise('end', 5000);
    const disk = await openForTest(newFile(data), mode);
    const vector = [disk.allocate(4096), Buffer.alloc(1000, 7), Buffer.alloc(4096, 7)];
    expect(await disk.readv(vector, 0)).toBe(5000);
    assertSameBytes(Buffer.concat(vector), Buffer.concat([data, Buffer.alloc(4192, 7)]), 'the vector');
  });
});

test('a buffered vector may have any position and length', async () => {
  const path = newFile('0123456789');
  const disk = await openForTest(path, { write: true, direct: false });
  expect(await disk.writev([Buffer.from('ab'), disk.allocate(3).fill('c')], 7)).toBe(5);
  expect([readFileSync(path, 'utf8'), disk.info.size]).toEqual(['0123456abccc', 12]);
});

test('changing the array after the call has no effect, even on a request that waits its turn', async () => {
  const path = newFile(Buffer.alloc(16_384, 'o'));
  const disk = await openForTest(path, { write: true, depth: 1 });
  const stranger = Buffer.alloc(4096, 'x');
  const inTurn = (method, vector) => {
    const requests = [0, 8192].map((position) => disk[method](vector, position));
    vector.fill(stranger).pop();
    return Promise.all(requests);
  };
  expect(await inTurn('writev', [Buffer.alloc(4096, 'a'), disk.allocate(4096).fill('b')])).toEqual([8192, 8192]);
  const half = Buffer.alloc(8192, 'a').fill('b', 4096);
  assertSameBytes(readFileSync(path), Buffer.concat([half, half]), 'the file');
  const back = [disk.allocate(4096), Buffer.alloc(4096)];
  expect(await inTurn('readv', [...back])).toEqual([8192, 8192]);
  assertSameBytes(Buffer.concat(back), half, 'the vector');
  assertSameBytes(stranger, Buffer.alloc(4096, 'x'), 'the buffer that was put in later');
});

test.for([
  ['undefined', () => undefined],
  ['a buffer', (good) => good],
  ['a set', (good) => new Set([good])],
  ['an array with a string', (good) => [good, 'text']],
  ['an array with null', (good) => [good, null]],
  ['an array with a hole', (good) => Object.assign(Array(2), [good])],
  ['an array with an ArrayBuffer', (good) => [good, new ArrayBuffer(4096)]],
])('%s is refused as a vector, and nothing is sent', async ([, vectorWith]) => {
  const path = newFile(Buffer.alloc(8192, 'o'));
  const disk = await openForTest(path, { write: true });
  const good = disk.allocate(4096).fill('n');
  await expect(disk.writev(vectorWith(good), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_INVALID' });
  await expect(disk.readv(vectorWith(good), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_INVALID' });
  await disk.close();
  assertSameBytes(readFileSync(path), Buffer.alloc(8192, 'o'), 'the file');
  assertSameBytes(good, Buffer.alloc(4096, 'n'), 'the buffer');
});

test('a read-only disk refuses writev()', async () => {
  const disk = await openForTest(newFile(Buffer.alloc(4096)));
  await expect(disk.writev([Buffer.alloc(4096)], 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_READ_ONLY' });
});

test('a vector that is aborted leaves its plain buffers alone', async () => {
  const disk = await openForTest(newFile(noise('abort', 8192)));
  const controller = new AbortController();
  const vector = [Buffer.alloc(100), Buffer.alloc(5000)];
  const reading = disk.readv(vector, 0, { signal: controller.signal });
  controller.abort();
  await expect(reading).rejects.toMatchObject({ code: 'ERR_QPAIR_ABORTED' });
  await disk.close();
  assertSameBytes(Buffer.concat(vector), Buffer.alloc(5100), 'the vector');
});
