import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { open, QpairError, serve } from 'qpair';
import { describe, expect, test } from 'vitest';
import { ROOT, runCli, runScript } from '../support/child.js';
import { newFile, newPath, openForTest } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';

const rejection = (promise) =>
  promise.then(
    () => expect.unreachable('it did not fail'),
    (error) => error,
  );
const systemFields = ({ code, errno, syscall, path }) => ({ code, errno, syscall, path });

const WAYS = {
  io_uring: { engine: 'auto' },
  aio: { engine: 'aio' },
  threads: { engine: 'threads' },
  'a side core': { policy: { name: 'adaptive', sideCore: true } },
};

describe.each(Object.entries(WAYS))('on %s, an error has the fields of that of node:fs', (_, way) => {
  test.each([
    ['a missing file', newPath, {}, 'r'],
    ['a path through a file', () => join(newFile(''), 'below'), {}, 'r'],
    ['a directory', scratchDirectory, { write: true }, 'r+'],
    ['a new file in a missing directory', () => join(newPath(), 'new'), { write: true, create: true }, 'a+'],
  ])('for %s', async (_, makePath, options, flags) => {
    const path = makePath();
    const error = await rejection(open(path, { ...way, ...options }));
    expect(systemFields(error)).toEqual(systemFields(await rejection(fs.open(path, flags))));
    expect(error.message).toBe(error.cure === null ? error.reason : `${error.reason}; ${error.cure}`);
  });

  test('for a lock that another disk holds', async () => {
    const path = newFile('');
    const [holder, disk] = [await openForTest(path, { write: true }), await openForTest(path, way)];
    await holder.lock();
    expect(systemFields(await rejection(disk.lock()))).toEqual({ code: 'EBUSY', errno: -16, syscall: 'flock', path });
  });

  test('for a write and a truncation past the limit on file size', async () => {
    const source = `
      import * as fs from 'node:fs/promises';
      import { open } from 'qpair';
      process.on('SIGXFSZ', () => {});
      const fields = (promise) => promise.catch(({ code, errno, syscall, path }) => ({ code, errno, syscall, path }));
      const path = ${JSON.stringify(newFile(''))};
      const [disk, file] = [await open(path, { write: true, ...${JSON.stringify(way)} }), await fs.open(path, 'r+')];
      const block = disk.allocate(4096);
      console.log(JSON.stringify([
        [await fields(disk.write(block, 2 ** 30)), await fields(disk.truncate(2 ** 30))],
        [await fields(file.write(block, 0, 4096, 2 ** 30)), await fields(file.truncate(2 ** 30))],
      ]));
      await Promise.all([disk.close(), file.close()]);`;
    const { stdout, stderr } = await runScript(source, { prefix: ['prlimit', '--fsize=1048576'] });
    const [ours, theirs] = JSON.parse(stdout || stderr);
    expect(theirs.map(({ code }) => code)).toEqual(['EFBIG', 'EFBIG']);
    expect(ours).toEqual(theirs);
  });
});

test.each([
  ['a file', () => [newFile('data'), {}]],
  ['a file on a side core', () => [newFile('data'), WAYS['a side core']]],
  ['sim:', () => ['sim:', {}]],
  ['a trace', () => [`sim:trace=${newFile('100\n')}`, {}]],
])('the first open() of %s, made out of descriptors, works once there are some', async (_, makeArguments) => {
  const source = `
    import { closeSync, openSync } from 'node:fs';
    import { open } from 'qpair';
    const tryOpen = () => open(...${JSON.stringify(makeArguments())}).then((disk) => disk.close());
    const held = [];
    try {
      for (;;) held.push(openSync(process.execPath));
    } catch {}
    const { name, code, cure } = await tryOpen().catch((error) => error);
    for (const fd of held) closeSync(fd);
    await tryOpen();
    console.log(JSON.stringify({ name, code, cure }));`;
  const { status, stdout, stderr } = await runScript(source, { prefix: ['prlimit', '--nofile=256'] });
  expect(status, stderr).toBe(0);
  expect(JSON.parse(stdout)).toEqual({ name: 'QpairError', code: 'EMFILE', cure: expect.stringMatching(/ulimit -n/) });
});

test('a symbolic link to a missing file is named as the cause where it stops a create', async () => {
  const path = newPath();
  symlinkSync(newPath(), path);
  const error = await rejection(open(path, { write: true, create: true }));
  expect(error).toMatchObject({ code: 'ENOENT', path, reason: expect.stringContaining('symbolic link') });
  expect((await runCli(['bench', path, '--rw=write', '--size=1m'])).stderr).toContain('symbolic link');
});

test('the errors of a socket have the fields of those of node:net', async () => {
  const holder = createServer().listen(0, '127.0.0.1');
  await new Promise((resolve) => holder.once('listening', resolve));
  const { port } = holder.address();
  const theirs = await new Promise((resolve) => createServer().once('error', resolve).listen(port, '127.0.0.1'));
  const ours = await rejection(serve(await openForTest('null:'), { port }));
  await new Promise((resolve) => holder.close(resolve));
  expect(systemFields(ours)).toEqual(systemFields(theirs));
  const refused = await rejection(open(`nvme+tcp://127.0.0.1:${port}/nqn.2026-01.test:none/1`));
  expect(systemFields(refused)).toEqual({ code: 'ECONNREFUSED', errno: -111, syscall: 'connect' });
});

test("an error of qpair's own has a reason and a cure, and no errno", async () => {
  const disk = await openForTest(newFile(Buffer.alloc(4096)));
  const error = await rejection(disk.write(disk.allocate(4096), 0));
  expect(error).toMatchObject({ code: 'ERR_QPAIR_READ_ONLY', cure: 'open it with write: true' });
  expect(error.reason).toMatch(/it is read-only$/);
  expect(Object.keys(error)).not.toContain('errno');
});

test('an error that a program makes keeps its message and its cause', () => {
  const error = new QpairError('ERR_MINE', 'one; two', { cause: 3 });
  expect(error).toMatchObject({ code: 'ERR_MINE', message: 'one; two', reason: 'one; two', cure: null, cause: 3 });
});

test('a semicolon in a name is no part of a cure, in an error or in the doctor', async () => {
  const path = `${newPath()}; old`;
  const { reason, cure } = await rejection(open(path));
  expect(reason).toContain(path);
  expect(cure).toMatch(/^check the path/);
  const { engines } = JSON.parse((await runCli(['doctor', path, '--output-format=json'])).stdout);
  expect(engines[0]).toMatchObject({ cause: reason, cure });
});

test('no error joins its cure to its reason by hand', () => {
  const joined = /\b(?:invalid|unsupported|new QpairError)\(\s*(?:'\w+',\s*)?(?:`[^`]*; [^`]*`|'[^']*; [^']*')/g;
  const found = readdirSync(join(ROOT, 'lib'), { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .flatMap((file) => readFileSync(join(ROOT, 'lib', file), 'utf8').match(joined) ?? []);
  expect(found).toEqual([]);
});
