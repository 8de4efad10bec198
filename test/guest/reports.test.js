import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { CLI } from '../support/child.js';
import { mountNew } from './support/disks.js';
import { drive, run } from './support/system.js';
import { test } from './support/test.js';

const qpair = (...words) => run(process.execPath, CLI, ...words);

test('profile compares a file with its raw device, and counts an interrupt for each lone read', async ({ after }) => {
  const { block } = await drive('first');
  mountNew(block, after);
  fs.writeFileSync('/mnt/data', randomBytes(2 ** 22), { flush: true });
  const { targets } = JSON.parse(qpair('profile', '/mnt/data', '--runtime=2s', '--invalidate', '--output-format=json'));
  const [{ raw_device, costs }] = targets;
  assert.equal(raw_device, block);
  const interrupts = (path) => costs.find((cost) => cost.path === path).interrupts;
  assert.ok(interrupts('raw') >= 0.9, `${interrupts('raw')} interrupts a read`);
  assert.ok(interrupts('cached') < interrupts('raw'));
});
