import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { confined } from '../support/confine.js';
import { newFile, openForTest } from '../support/files.js';

const FILE = newFile(noise(1, 8192));

/** Runs the body of an async function under limits, and returns what it returns. */
async function under(limits, body) {
  const source = `
    import { readFileSync } from 'node:fs';
    import * as qpair from 'qpair';
    const FILE = ${JSON.stringify(FILE)};
    const disks = [];
    async function open(...args) {
      const disk = await qpair.open(...args);
      disks.push(disk);
      return disk;
    }
    async function readsRight(disk) {
      const buffer = disk.allocate(8192);
      await disk.read(buffer, 0);
      return buffer.equals(readFileSync(FILE));
    }
    console.log(JSON.stringify(await (async () => { ${body} })()));
    await Promise.all(disks.map((disk) => disk.close()));`;
  const { stdout, stderr } = await runScript(source, { prefix: confined(...limits) });
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

test('where io_uring is blocked, AIO takes over direct I/O and says so, and asking for it is an error', async () => {
  const result = await under(
    ['no-uring'],
    `const disk = await open(FILE);
     const refusal = await open(FILE, { engine: 'io_uring' }).catch(({ code, message }) => ({ code, message }));
     return { right: await readsRight(disk), info: disk.info, refusal };`,
  );
  expect(result).toMatchObject({
    right: true,
    info: { engine: 'aio', warnings: [expect.stringMatching(/AIO.*seccomp/)] },
    refusal: { code: 'ERR_QPAIR_UNSUPPORTED', message: expect.stringContaining('seccomp=unconfined') },
  });
});

test('where io_uring is blocked, threads take over buffered I/O and say so', async () => {
  const result = await under(
    ['no-uring'],
    `const disk = await open(FILE, { direct: false });
     return { right: await readsRight(disk), info: disk.info };`,
  );
  expect(result).toMatchObject({
    right: true,
    info: { engine: 'threads', warnings: [expect.stringMatching(/thread pool.*seccomp/)] },
  });
});

test('where AIO is blocked too, threads take over and say so, and asking for AIO is an error', async () => {
  const result = await under(
    ['no-uring', 'no-aio'],
    `const disk = await open(FILE);
     const refusal = await open(FILE, { engine: 'aio' }).catch(({ code, message }) => ({ code, message }));
     return { right: await readsRight(disk), info: disk.info, refusal };`,
  );
  expect(result).toMatchObject({
    right: true,
    info: { engine: 'threads', warnings: expect.arrayContaining([expect.stringMatching(/thread pool.*seccomp/)]) },
    refusal: { code: 'ERR_QPAIR_UNSUPPORTED', message: expect.stringMatching(/aio/i) },
  });
});

test('where memlock is low, buffers go unregistered and it says so', async () => {
  const result = await under(
    [`memlock=${3 << 20}`],
    `const disk = await open(FILE);
     return { right: await readsRight(disk), info: disk.info, engine: disk.stats().engine };`,
  );
  expect(result).toMatchObject({ right: true, info: { engine: 'io_uring' }, engine: { unregisteredTransfers: 1 } });
  expect(result.info.warnings).toEqual([expect.stringMatching(/not registered.*memlock/)]);
});

test('with no locked memory at all, reads still work', async () => {
  expect(await under(['memlock=0'], 'return readsRight(await open(FILE));')).toBe(true);
});

test('with room to lock them, buffers are registered', async () => {
  const disk = await openForTest(FILE, { engine: 'io_uring' });
  await disk.read(disk.allocate(4096), 0);
  expect(disk.stats().engine).toMatchObject({ unregisteredTransfers: 0, ringlessRequests: 0 });
  expect(disk.info.warnings).toEqual([]);
});

test('polling a device without poll queues falls back to the ring, unless the device is asked for', async () => {
  const disk = await openForTest(FILE, { policy: 'poll', direct: false });
  expect(disk.info).toMatchObject({ polling: 'ring', warnings: [expect.stringContaining('needs direct I/O')] });
  const insisting = openForTest(FILE, { policy: { name: 'poll', device: true }, engine: 'threads' });
  await expect(insisting).rejects.toMatchObject({
    code: 'ERR_QPAIR_UNSUPPORTED',
    message: expect.stringMatching(/threads engine/),
  });
});
