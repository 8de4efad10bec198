// What the kernel sees of `qpair/fs`, and what a drive that is slow or failing does to it.
import { mkdirSync, utimesSync, writeFileSync } from 'node:fs';
import nodeFs from 'node:fs/promises';
import fs from 'qpair/fs';
import { afterAll, describe, expect, test } from 'vitest';
import { jsonOfScript, THREADS_NAMED } from '../support/child.js';
import { confined } from '../support/confine.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { newFile, newPath, system } from '../support/files.js';
import { callsOn, MEASURED, tracer } from '../support/strace.js';
import { newPipe } from './fixtures.js';

const DEVICES = Object.fromEntries(['fuse', 'ext4'].map((kind) => [kind, sharedFaultyDevice(afterAll, { kind })]));

describe.for([false, true])('where io_uring is blocked: %s', (isBlocked) => {
  const run = (body, { prefix = [], ...options } = {}) =>
    jsonOfScript(`import fs from 'qpair/fs'; ${body}`, {
      prefix: [...prefix, ...(isBlocked ? confined('no-uring') : [])],
      ...options,
    });

  test("it works while libuv's pool is full", async () => {
    const [pipe, path] = [newPath(), newPath()];
    system('mkfifo', pipe);
    const result = await run(
      `
      import { closeSync, open, openSync, stat } from 'node:fs';
      import { text } from 'node:stream/consumers';
      import { pipeline } from 'node:stream/promises';
      let isFull = true;
      open('${pipe}', 'r', () => {});
      stat('.', () => (isFull = false));
      const path = '${path}';
      await fs.writeFile(path, 'one ', { flush: true });
      await fs.appendFile(path, ['two', ' ']);
      const handle = await fs.open(path, 'a+');
      await handle.writev([Buffer.from('three'), Buffer.from('!!')]);
      await handle.truncate((await handle.stat()).size - 2);
      await Promise.all([handle.sync(), handle.datasync(), handle.readv([Buffer.alloc(2)], 0), handle.read()]);
      await handle.close();
      await pipeline(fs.createReadStream(path), fs.createWriteStream(path + 2));
      const device = await fs.open('/dev/null');
      const found = [await fs.readFile(path + 2, 'utf8'), (await device.stat({ bigint: true })).isCharacterDevice()];
      await device.close();
      console.log(JSON.stringify([...found, await fs.readFile('none').catch(({ code }) => code), isFull]));
      closeSync(openSync('${pipe}', 'w'));`,
      { env: { ...process.env, UV_THREADPOOL_SIZE: '1', UV_USE_IO_URING: '0' } },
    );
    expect(result).toEqual(['one two three', true, 'ENOENT', true]);
  });

  test('it syncs only when asked, and never bypasses the page cache', async (context) => {
    const trace = tracer(context, ['fsync', 'fdatasync', 'sync_file_range', 'pwritev2', 'open', 'openat', 'openat2']);
    const [quiet, flushed, handled] = [newPath(), newPath(), newPath()];
    const flags = await run(
      `
      import { readFileSync } from 'node:fs';
      import { finished } from 'node:stream/promises';
      await fs.writeFile('${quiet}', 'text');
      await fs.appendFile('${quiet}', Buffer.alloc(1 << 20));
      await finished(fs.createWriteStream('${quiet}').end('text'));
      await fs.writeFile('${flushed}', 'text', { flush: true });
      const handles = [await fs.open('${handled}', 'w'), await fs.open('${handled}', 'r+'), await fs.open('${handled}')];
      await handles[0].write('text');
      await handles[0].datasync();
      await handles[0].sync();
      const flagsOf = ({ fd }) => /flags:\\s*(\\d+)/.exec(readFileSync('/proc/self/fdinfo/' + fd, 'utf8'))[1];
      const nodeFs = await import('node:fs/promises');
      const nodes = await Promise.all(['w', 'r+', 'r'].map((flag) => nodeFs.open('${handled}', flag)));
      console.log(JSON.stringify([handles.map(flagsOf), nodes.map(flagsOf)]));
      for (const handle of [...handles, ...nodes]) await handle.close();`,
      trace,
    );
    const callsFor = (path) => callsOn(path, trace.calls()).map(({ name }) => name);
    expect([quiet, flushed, handled].map(callsFor)).toEqual([[], ['fsync'], ['fdatasync', 'fsync']]);
    expect(flags[0]).toEqual(flags[1]);
  });

  test('a cached file is read without another thread, and a new one is written in one trip to one', async (context) => {
    const trace = tracer(context, ['read', 'preadv2', 'write', 'close', 'statx']);
    const [cached, written] = [newFile(Buffer.alloc(6000)), newPath()];
    const mainId = await run(
      `${MEASURED}
      await fs.readFile('${cached}');
      await measured(async () => {
        await fs.readFile('${cached}');
        const handle = await fs.open('${cached}');
        await Promise.all([handle.read(), handle.stat(), handle.close()]);
        await fs.writeFile('${written}', 'text');
      });
      console.log(process.pid);`,
      trace,
    );
    const threadsFor = (path) => [...new Set(callsOn(path, trace.calls()).map(({ threadId }) => threadId))];
    expect(threadsFor(cached)).toEqual([mainId]);
    expect(callsOn(written, trace.calls()).map(({ name, threadName }) => `${name} on ${threadName}`)).toEqual([
      'write on qpair-io',
      'close on qpair-io',
    ]);
  });

  test.for(['fuse', 'ext4'])(
    'a paused drive under %s holds up neither timers nor other files',
    async (kind, context) => {
      const device = await DEVICES[kind](context);
      let paths = device.twins;
      if (kind === 'ext4') {
        mkdirSync(`${device.folder}/${isBlocked}`);
        paths = Array.from({ length: 600 }, (_, index) => `${device.folder}/${isBlocked}/${index}`);
        for (const path of paths) {
          writeFileSync(path, Buffer.alloc(8192));
          // A read leaves an access time in the future alone, and so does not wait for the journal.
          utimesSync(path, new Date(Date.now() + 3_600_000), new Date());
        }
        system('sync', '--file-system', device.folder);
      }
      const result = await run(`
      import { closeSync, openSync } from 'node:fs';
      import { setTimeout as sleep } from 'node:timers/promises';
      import { system } from '#lib/base/system.js';
      import { Controls } from './test/support/faulty-device.js';
      const device = new Controls('${device.control}');
      const paths = ${JSON.stringify(paths)};
      const handle = await fs.open(paths[0], 'r+');
      for (const path of paths) {
        const fd = openSync(path);
        system().dropCache(fd);
        closeSync(fd);
      }
      device.pause({ ops: ['read', 'write', 'flush', 'metadata'], atMostMs: 10_000 });
      const waiting = Promise.all([...paths.map((path) => fs.readFile(path)), handle.stat(), handle.read(), handle.close()]);
      await sleep(100);
      await fs.writeFile('${newPath()}', await fs.readFile('${newFile('text')}'), { flush: true });
      const { paused, held } = device.state();
      device.resume();
      await waiting;
      console.log(JSON.stringify({ paused, isHeld: held > 0 }));`).finally(() => device.resume());
      expect(result).toEqual({ paused: true, isHeld: true });
    },
  );
});

/** The fields of the error that each library gives for the same call. */
function errorsOf(call) {
  const errorOf = (library) => call(library).catch((error) => ({ ...error, message: error.message }));
  return errorOf(fs).then(async (ours) => [ours, await errorOf(nodeFs)]);
}

test('a full file system fails a write as it does for node:fs', async (context) => {
  const { folder } = await DEVICES.ext4(context);
  const path = `${folder}/large`;
  const [ours, theirs] = await errorsOf((library) => library.writeFile(path, Buffer.alloc(80 << 20)));
  expect(ours).toEqual({ ...theirs, code: 'ENOSPC' });
  const handle = await fs.open(path, 'w');
  const { bytesWritten } = await handle.write(Buffer.alloc(80 << 20));
  expect([bytesWritten, bytesWritten < 80 << 20]).toEqual([(await handle.stat()).size, true]);
  await handle.close();
  await fs.rm(path);
});

test.for([
  ['read', (library, path) => library.readFile(path)],
  ['write', (library, path) => library.writeFile(path, 'text', { flag: 'r+' })],
  ['flush', (library, path) => library.writeFile(path, 'text', { flag: 'r+', flush: true })],
])('a drive that fails a %s gives the error that node:fs gives', async ([op, call], context) => {
  const device = await DEVICES.fuse(context);
  await nodeFs.writeFile(device.target, 'text', { flag: 'r+' });
  device.fail({ ops: [op] });
  const [ours, theirs] = await errorsOf((library) => call(library, device.target)).finally(() => device.heal());
  expect(ours).toEqual({ ...theirs, code: 'EIO' });
});

// A thread ends after ten idle seconds, which it never has if the work goes to each in turn.
test('after a burst, a trickle of writes keeps to the same few threads', async (context) => {
  const trace = tracer(context, ['write']);
  const [pipes, path] = [Array.from({ length: 20 }, newPipe), newPath()];
  const threads = await jsonOfScript(
    `${THREADS_NAMED}
    import { setTimeout as sleep } from 'node:timers/promises';
    import fs from 'qpair/fs';
    const pipes = ${JSON.stringify(pipes)};
    const reads = pipes.map((pipe) => fs.readFile(pipe));
    await Promise.all([...reads, ...pipes.map((pipe) => fs.writeFile(pipe, 'text'))]);
    for (let count = 0; count < 20; count++) await sleep(10).then(() => fs.appendFile('${path}', 'text'));
    console.log(await threadsNamed('qpair-io'));`,
    trace,
  );
  expect(threads).toBeGreaterThanOrEqual(10);
  expect(new Set(callsOn(path, trace.calls()).map(({ threadId }) => threadId)).size).toBeLessThan(8);
});

test('a process that gives up root can no longer open what only root may', async ({ skip }) => {
  if (process.getuid() !== 0) skip('needs root');
  const path = newFile('secret');
  await nodeFs.chmod(path, 0o600);
  const codes = await jsonOfScript(`
    import fs from 'qpair/fs';
    const codes = () => Promise.all([fs.readFile('${path}'), fs.appendFile('${path}', '!')].map((call) => call.then(() => 'ok', ({ code }) => code)));
    const before = await codes();
    process.setuid(65534);
    console.log(JSON.stringify([before, await codes()]));`);
  expect(codes).toEqual([
    ['ok', 'ok'],
    ['EACCES', 'EACCES'],
  ]);
});

test('a read for which no ring can be made still succeeds, and info says so', async () => {
  const result = await jsonOfScript(
    `import { openSync } from 'node:fs';
    import fs from 'qpair/fs';
    const [handle, { stdout }] = [await fs.open('${newFile('text')}'), process];
    try {
      for (;;) openSync('/dev/null');
    } catch {}
    stdout.write(JSON.stringify([(await handle.read()).bytesRead, fs.info.warnings]));`,
    { prefix: ['prlimit', '--nofile=128'] },
  );
  expect(result).toEqual([4, expect.arrayContaining([expect.stringContaining('no ring could be made')])]);
});

test("a handle's first read does not mind a stat that is waiting for the drive", async (context) => {
  const device = await DEVICES.fuse(context);
  await nodeFs.writeFile(device.target, 'text', { flag: 'r+' });
  const handle = await fs.open(device.target);
  device.pause({ ops: ['metadata'] });
  const stat = handle.stat();
  await device.until(({ held }) => held > 0);
  const read = handle.read({ length: 4, position: 0 });
  device.resume();
  const outcomes = await Promise.allSettled([stat, read, handle.close()]);
  expect(outcomes.map(({ reason }) => reason)).toEqual([undefined, undefined, undefined]);
});
