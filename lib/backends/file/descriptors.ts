import { close, open } from 'node:fs';
import { promisify } from 'node:util';
import { DESCRIPTORS_CURE } from '../../base/errors.js';

// Plain descriptors, since Node treats the collection of an open FileHandle as an error.
export const openFd = promisify(open);
export const closeFd = promisify(close);

/** What to do when a path does not open, by the error's code. */
export const OPEN_CURES = {
  ENOENT: 'check the path, or make the file first (open() does that with write: true and create: true)',
  EACCES: 'check its permissions; a device needs root, or the group that owns it',
  EROFS: 'open it read-only',
  EMFILE: DESCRIPTORS_CURE,
};
