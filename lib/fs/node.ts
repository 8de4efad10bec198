import fs from 'node:fs';
import promises from 'node:fs/promises';

// Node's functions are taken now, so that a program may put those of `qpair/fs` in their place.
export const { appendFile, open, readFile, writeFile } = promises;
export const { createReadStream, createWriteStream } = fs;

/** The functions of `node:fs` that take a descriptor and a callback. */
export type DescriptorFunction =
  'fchmod' | 'fchown' | 'ftruncate' | 'futimes' | 'read' | 'readFile' | 'readv' | 'write' | 'writeFile' | 'writev';

/** Has Node make a call on a descriptor, or refuse its arguments. */
export function byNode<T>(name: DescriptorFunction, fd: number, ...args: unknown[]): Promise<T> {
  return new Promise((resolve, reject) => {
    Reflect.apply(fs[name], fs, [
      fd,
      ...args,
      (error: unknown, result: T) => (error ? reject(error) : resolve(result)),
    ]);
  });
}
