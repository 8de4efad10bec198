// A service may depend on what the page cache holds of a study's target. The witness is the kernel's mincore().
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { dropCache } from '#lib/workload/plan/targets.js';
import { quietJsonOf } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const SIZE_BYTES = 2 ** 22;
const PROFILE = ['profile', '--runtime=100ms'];
const COMPARE = ['compare', '--policy=interrupt', '--rounds=1', '--runtime=100ms'];
const TUNE = ['tune', '--iodepth=4', '--runtime=10ms'];

const fincore = (path) => spawnSync('fincore', ['--bytes', '--noheadings', '--output=RES', path], { encoding: 'utf8' });
const cachedShare = (path) => Number(fincore(path).stdout) / SIZE_BYTES;

/** A file whose pages are all cached, and clean, since only clean pages can be dropped. */
function cachedFile() {
  const path = join(scratchDirectory(), 'data.bin');
  writeFileSync(path, randomBytes(SIZE_BYTES), { flush: true });
  return path;
}

beforeEach(({ skip }) => {
  if (fincore('/dev/null').error) skip('fincore is not installed');
});

// A machine that reclaims idle pages can empty the cache during any one try. A study that drops them does so in every try.
test.for([PROFILE, COMPARE, TUNE])('qpair %s keeps the cached pages of its target', { retry: 3 }, async (words) => {
  const path = cachedFile();
  await quietJsonOf(...words, path);
  expect(cachedShare(path)).toBeGreaterThan(0.5);
});

test('qpair profile reads nothing into the cache, where it would displace other pages', async () => {
  const path = cachedFile();
  dropCache(path);
  await quietJsonOf(...PROFILE, path);
  expect(cachedShare(path)).toBe(0);
});

test('qpair compare drops the cached pages under --invalidate', async () => {
  const path = cachedFile();
  await quietJsonOf(...COMPARE, '--invalidate', path);
  expect(cachedShare(path)).toBe(0);
});
