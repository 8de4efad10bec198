// Jest runs a test and qpair in a realm of their own, so the errors of Node and of the add-on are not qpair's `Error`s.
import { runInNewContext } from 'node:vm';
import { open } from 'qpair';
import { expect, test } from 'vitest';
import { explain, inNodesWords } from '#lib/base/errors.js';

const foreignError = (message, fields) => Object.assign(runInNewContext('new Error()'), { message, ...fields });

test("an error of Node's from another realm keeps its words and its fields", () => {
  const fields = { code: 'ENOENT', errno: -2, syscall: 'stat', path: 'a.bin' };
  const error = explain(foreignError("ENOENT: no such file or directory, stat 'a.bin'", fields), 'cannot open a.bin');
  expect(error).toMatchObject({ ...fields, message: 'cannot open a.bin: no such file or directory' });
});

test("an error of the add-on's from another realm gets the words of node:fs", () => {
  expect(inNodesWords(foreignError('stat: Not a directory', { errno: 20 })).message).toBe('not a directory');
});

test('a Uint8Array from another realm is written and read', async () => {
  const [written, read] = [1, 0].map((byte) => runInNewContext(`new Uint8Array(4096).fill(${byte})`));
  const disk = await open('sim:', { write: true });
  await disk.writev([written, written], 0);
  await disk.read(read, 4096);
  await disk.close();
  expect([...read]).toEqual([...written]);
});
