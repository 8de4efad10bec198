import { execFileSync } from 'node:child_process';
import { readFileSync, readSync, writeFileSync } from 'node:fs';
import nodeFs from 'node:fs/promises';
import fc from 'fast-check';
import fs from 'qpair/fs';
import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { newFile, newPath } from '../support/files.js';
import { newPipe, opened, times } from './fixtures.js';

test.for(['w', 'a'])('writes that are not awaited land in the order of their calls, with the flag %s', async (flag) => {
  const path = newPath();
  const handle = await fs.open(path, flag);
  const lines = times(500, (index) => `${index}\n`.repeat(1 + (index % 7) * 100));
  for (const line of lines) handle.write(line);
  await handle.close();
  expect(readFileSync(path, 'utf8')).toBe(lines.join(''));
});

test('reads from the current position take turns, and share it with node:fs', async () => {
  const bytes = noise(1, 3 << 20);
  const handle = await opened(newFile(bytes));
  readSync(handle.fd, Buffer.alloc(10));
  const results = await Promise.all(times(3, () => handle.read(Buffer.alloc(700_000))));
  const rest = await handle.readFile();
  expect(Buffer.concat([...results.map(({ buffer }) => buffer), rest]).equals(bytes.subarray(10))).toBe(true);
});

test("a large append is not split by another handle's", async () => {
  const path = newPath();
  const handles = [await opened(path, 'a'), await opened(path, 'a')];
  await Promise.all(handles.map((handle, index) => handle.write(Buffer.alloc(5 << 20, 'ab'[index]))));
  expect(readFileSync(path, 'latin1').replace(/a+|b+/g, (run) => `${run.length} `)).toBe(`${5 << 20} `.repeat(2));
});

test.for([
  ['exits', 'process.exit(1);'],
  ['throws', "throw new Error('the end');"],
])('the writes that were started before the program %s reach their files', async ([, end]) => {
  const prefix = newPath();
  await runScript(`
    import { once } from 'node:events';
    import fs from 'qpair/fs';
    const [handle, stream] = [await fs.open('${prefix}0', 'w'), fs.createWriteStream('${prefix}1')];
    await once(stream, 'ready');
    await new Promise(setImmediate);
    setTimeout(() => {
      for (let index = 0; index < 50; index++) handle.write(Buffer.alloc(100_000, index));
      stream.write('last words');
      fs.appendFile('${prefix}2', 'last words');
      ${end}
    });`);
  expect(readFileSync(`${prefix}0`).equals(Buffer.concat(times(50, (index) => Buffer.alloc(100_000, index))))).toBe(
    true,
  );
  expect([1, 2].map((index) => readFileSync(prefix + index, 'utf8'))).toEqual(['last words', 'last words']);
});

test('a write that can never finish does not keep the process from exiting', async () => {
  const script = `import fs from 'qpair/fs'; fs.writeFile('${newPipe()}', 'text'); process.exit(3);`;
  expect(await runScript(script)).toMatchObject({ status: 3 });
});

test('a call on a path starts at once, and not at the end of the tick', async () => {
  const [path, other] = [newFile('text'), newPath()];
  const calls = Promise.all([fs.readFile(path, 'utf8'), fs.writeFile(other, 'text')]);
  execFileSync('sh', ['-c', `until [ -s ${other} ]; do sleep 0.01; done; sleep 0.1; rm ${path}`], { timeout: 10_000 });
  expect(await calls).toEqual(['text', undefined]);
});

test('calls that are not awaited take effect in their order', async () => {
  const [path, pipe] = [newPath(), await opened(newPipe(), 'r+')];
  const handle = await opened(newPath(), 'w+');
  const digits = [...'0123456789'];
  for (let round = 0; round < 20; round++) {
    const resizing = [handle.truncate(), handle.write('abc', 0)];
    expect((await handle.stat()).size).toBe(3);
    await Promise.all([...resizing, ...digits.flatMap((digit) => [fs.appendFile(path, digit), pipe.write(digit)])]);
    expect((await pipe.read(Buffer.alloc(10))).buffer.toString()).toBe('0123456789');
  }
  expect(readFileSync(path, 'utf8')).toBe('0123456789'.repeat(20));
});

test("a write of 4 MiB is not mixed with another handle's", async () => {
  const path = newFile('');
  const handles = [await opened(path, 'r+'), await opened(path, 'r+')];
  for (let round = 0; round < 10; round++) {
    await Promise.all(
      handles.map((handle, index) => handle.write(Buffer.alloc(4 << 20, 'ab'[index]), { position: 0 })),
    );
    expect(readFileSync(path, 'latin1').replace(/a+|b+/g, '.')).toBe('.');
  }
});

// Small writes take turns on one thread, and their results are reported together.
test('a write that blocks holds up neither the writes behind it nor the results before it', async () => {
  for (let round = 0; round < 5; round++) {
    const [pipes, prefix] = [times(3, newPipe), newPath()];
    const before = times(5, (index) => fs.writeFile(`${prefix}-${index}`, 'text'));
    const blocked = pipes.map((pipe) => fs.writeFile(pipe, 'text'));
    const behind = times(20, (index) => fs.writeFile(prefix + index, 'text'));
    // The event loop is no help to the pool meanwhile.
    execFileSync('sh', ['-c', `until [ -s ${prefix}19 ]; do sleep 0.01; done`], { timeout: 10_000 });
    await Promise.all([...before, ...behind]);
    expect(await Promise.all(pipes.map((pipe) => fs.readFile(pipe, 'utf8')))).toEqual(['text', 'text', 'text']);
    await Promise.all(blocked);
  }
});

test.for([
  ['between syncs', 'for (const text of "abc") handle.write(text), handle.datasync(), handle.stat();', 3],
  ['after a truncation', 'handle.write("abc"); handle.truncate(1); handle.write("d"); handle.write("e");', 3],
  ['by the thousand', 'for (let index = 0; index < 5000; index++) handle.write("ab");', 10_000],
  [
    'past the limit on memory',
    'for (let index = 0; index < 24; index++) handle.write(Buffer.alloc(1 << 20));',
    24 << 20,
  ],
])('writes that were called %s survive an exit', async ([, calls, sizeBytes]) => {
  const path = newPath();
  await runScript(`import fs from 'qpair/fs'; const handle = await fs.open('${path}', 'a'); ${calls} process.exit();`);
  expect(readFileSync(path).length).toBe(sizeBytes);
});

test('an exit does not cut a large write short', async () => {
  const path = newPath();
  await runScript(`
    import fs from 'qpair/fs';
    const handle = await fs.open('${path}', 'w');
    for (const letter of 'ab') handle.write(Buffer.alloc(9 << 20, letter));
    handle.write('c');
    process.exit();`);
  expect(readFileSync(path).equals(Buffer.from(`${'a'.repeat(9 << 20)}${'b'.repeat(9 << 20)}c`))).toBe(true);
});

test('a write does not wait for a sync before it, and utimes waits for a write', async () => {
  const path = newPath();
  const handle = await opened(path, 'w');
  const calls = [handle.write('a'), handle.sync(), handle.truncate(1), handle.write('b')];
  execFileSync('sh', ['-c', `until grep -q ab ${path}; do sleep 0.01; done`], { timeout: 5000 });
  await Promise.all([...calls, handle.write(Buffer.alloc(9 << 20)), handle.utimes(1, 1)]);
  expect((await handle.stat()).mtimeMs).toBe(1000);
});

test('any calls on a new handle may overlap, and leave the file as they would one at a time', async () => {
  const call = fc.oneof(
    fc.tuple(fc.constant('write'), fc.string({ maxLength: 50 }), fc.option(fc.nat(200))),
    fc.tuple(fc.constant('truncate'), fc.nat(200)),
    fc.tuple(fc.constant('read'), fc.record({ length: fc.nat(50), position: fc.option(fc.nat(200)) })),
    fc.tuple(fc.constantFrom('stat', 'stat', 'datasync')),
  );
  const calls = fc.array(fc.tuple(call, fc.boolean()), { maxLength: 12 });
  const [path, expectedPath] = [newPath(), newPath()];
  const property = fc.asyncProperty(fc.constantFrom('w+', 'a+'), calls, async (flag, steps) => {
    for (const each of [path, expectedPath]) writeFileSync(each, 'start');
    const [ours, theirs] = [await fs.open(path, flag), await nodeFs.open(expectedPath, flag)];
    const started = [];
    for (const [[name, ...args], pauses] of steps) {
      started.push(ours[name](...args));
      if (pauses) await new Promise(process.nextTick);
    }
    await Promise.all([...started, ours.close()]);
    for (const [[name, ...args]] of steps) await theirs[name](...args);
    await theirs.close();
    expect(readFileSync(path, 'latin1')).toBe(readFileSync(expectedPath, 'latin1'));
  });
  await fc.assert(property, { seed: 15, numRuns: Number(process.env.QPAIR_FS_RUNS ?? 150) });
});
