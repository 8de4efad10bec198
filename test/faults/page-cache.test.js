// Requests that meet dirty pages in the kernel's cache.
import { once } from 'node:events';
import { readFileSync, truncateSync } from 'node:fs';
import { buffer as gather } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { FILE_ENGINES } from '../support/engines.js';
import { faultyDevice } from '../support/faulty-device.js';
import { openForTest } from '../support/files.js';

test.for(FILE_ENGINES)('a trim of a cached block device gets past dirty pages, on %s', async (engine, context) => {
  const device = await faultyDevice(context, { kind: 'raw' });
  const disk = await openForTest(device.target, { write: true, direct: false, engine });
  const data = Buffer.from(noise('dirty', 65_536));
  await disk.write(data, 0);
  await disk.trim(512, 8192);
  await disk.flush();
  expect(device.state().trim).toBe(1);
  const after = await gather(disk.createReadStream({ end: 65_535 }));
  expect(after.fill(0, 512, 8704).equals(data.fill(0, 512, 8704))).toBe(true);
});

test.for(['ext4', 'xfs'])('a cached write waits for a direct one to its page, on %s', async (kind, context) => {
  const device = await faultyDevice(context, { kind });
  const direct = await openForTest(device.target, { write: true });
  const cached = await openForTest(device.target, { write: true, direct: false });
  await direct.write(Buffer.alloc(4096, 'o'), 0, { durable: true });
  device.pause({ ops: ['write'] });
  const first = direct.write(Buffer.alloc(512, 'a'), 0);
  await device.until(({ held }) => held > 0);
  const second = cached.write(Buffer.alloc(100, 'b'), 1000);
  await Promise.race([second, sleep(100)]);
  device.resume();
  await Promise.all([first, second, cached.flush()]);
  await Promise.all([direct.close(), cached.close()]);
  await device.restart();
  const expected = Buffer.alloc(4096, 'o').fill('a', 0, 512).fill('b', 1000, 1100);
  expect(readFileSync(device.target).equals(expected)).toBe(true);
});

test.for(['ext4', 'xfs'])("a stream's edge waits for another process's direct write, on %s", async (kind, context) => {
  const device = await faultyDevice(context, { kind });
  const [edge, length] = [(6 << 20) + (20 << 10), 256 << 10];
  truncateSync(device.target, 8 << 20);
  const disk = await openForTest(device.target, { write: true });
  await disk.flush();
  device.pause({ ops: ['write'] });
  const other = runScript(`
    import { open } from 'qpair';
    const disk = await open(${JSON.stringify(device.target)}, { write: true });
    disk.createWriteStream({ start: ${edge - length}, autoClose: true }).end(Buffer.alloc(${length}, 1));`);
  await device.until(({ held }) => held > 0);
  // Read-ahead now caches both ranges in one large folio, with the old bytes.
  readFileSync(device.target);
  const closed = once(disk.createWriteStream({ start: edge }).end(Buffer.alloc(1000, 1)), 'close');
  await Promise.race([closed, sleep(200)]);
  device.resume();
  expect(await Promise.all([other, closed])).toMatchObject([{ status: 0 }, []]);
  expect(readFileSync(device.target).indexOf(0, edge - length)).toBe(edge + 1000);
  await disk.flush();
});
