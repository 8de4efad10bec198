import { open } from 'qpair';
import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { jsonOfScript } from '../support/child.js';
import { newFile, openForTest } from '../support/files.js';
import { callsOn, MEASURED, READ_CALLS, submissions, tracer } from '../support/strace.js';

const FILE = newFile(noise('aio', 65_536));

test.for([true, false])('a disk says that it runs on AIO (direct: %s)', async (direct) => {
  const { info } = await openForTest(FILE, { engine: 'aio', direct });
  expect(info).toMatchObject({ engine: 'aio', direct, polling: 'none', warnings: [] });
});

test('direct reads go to io_submit, and to no thread or ring', async (context) => {
  const trace = tracer(context, ['io_submit', 'io_uring_enter', ...READ_CALLS]);
  const source = `${MEASURED}
    import { open } from 'qpair';
    const disk = await open(${JSON.stringify(FILE)}, { engine: 'aio' });
    const read = (block) => disk.read(disk.allocate(4096), block * 4096);
    // The first round has the kernel write the new file back.
    for (let block = 0; block < 4; block++) await read(block);
    await measured(async () => console.log(JSON.stringify([await read(0), ...(await Promise.all([1, 2, 3].map(read)))])));`;
  expect(await jsonOfScript(source, { prefix: trace.prefix })).toEqual(Array(4).fill(4096));
  const calls = trace.calls();
  expect(submissions(calls)).toEqual([1, 3]);
  expect([...callsOn(FILE, calls), ...calls.filter(({ name }) => name === 'io_uring_enter')]).toEqual([]);
});

test.for(['sim:', 'null:'])('it is refused for %s', async (target) => {
  await expect(open(target, { engine: 'aio' })).rejects.toMatchObject({
    code: 'ERR_QPAIR_INVALID',
    message: expect.stringMatching(/for files and block devices/),
  });
});

test('it is refused with rwFlags', async () => {
  await expect(open(FILE, { engine: 'aio', rwFlags: { urgent: 0x10000, barrier: 0x20000 } })).rejects.toMatchObject({
    code: 'ERR_QPAIR_INVALID',
    message: expect.stringMatching(/rwFlags/),
  });
});

test('it cannot poll a device, and says so', async () => {
  const { info } = await openForTest(FILE, { engine: 'aio', policy: 'poll' });
  expect(info).toMatchObject({ engine: 'aio', polling: 'ring', warnings: [expect.stringMatching(/aio/i)] });
  await expect(open(FILE, { engine: 'aio', policy: { name: 'poll', device: true } })).rejects.toMatchObject({
    code: 'ERR_QPAIR_UNSUPPORTED',
    message: expect.stringMatching(/aio/i),
  });
});
