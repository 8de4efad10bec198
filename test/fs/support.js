import assert from 'node:assert/strict';
import { readdirSync, readlinkSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** The files of this process that are open, and whose paths start with `prefix`. */
export function openFiles(prefix) {
  const targetOf = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`);
    } catch {
      return '';
    }
  };
  return readdirSync('/proc/self/fd')
    .map(targetOf)
    .filter((target) => target.startsWith(prefix));
}

/** A stream closes its file a moment after its last data. This fails if one stays open. */
export async function untilClosed(prefix, owner) {
  for (let triesLeft = 5000; triesLeft > 0 && openFiles(prefix).length > 0; triesLeft--) await sleep(1);
  assert.deepEqual(openFiles(prefix), [], `${owner} left files open`);
}
