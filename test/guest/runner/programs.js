// The C++ that guest tests run. The host compiles it, since a compiler takes minutes under emulation.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { output } from './host.js';

const ROOT = join(import.meta.dirname, '../../..');
const SOURCES = ['test/guest/support/late-flag.cc', 'native/uring/ring.cc', 'native/system/clock.cc'];

export const LATE_FLAG = join(ROOT, 'out/guest/late-flag');

/** Compiles it, unless it is newer than its source and the add-on's. */
export async function buildPrograms() {
  const modifiedMs = (path) => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const native = join(ROOT, 'native');
  const sources = SOURCES.map((path) => join(ROOT, path));
  const inputs = [...sources, ...fs.readdirSync(native, { recursive: true }).map((path) => join(native, path))];
  if (modifiedMs(LATE_FLAG) > Math.max(...inputs.map(modifiedMs))) return;
  fs.mkdirSync(dirname(LATE_FLAG), { recursive: true });
  await output('c++', ['-std=c++20', `-I${native}`, ...sources, '-o', LATE_FLAG]);
}
