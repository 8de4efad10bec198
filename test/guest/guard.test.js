import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename } from 'node:path';
import { assertGuarded, assertWritable, mountNew, partitions, withDisk } from './support/disks.js';
import { drive, rebind, run } from './support/system.js';
import { test } from './support/test.js';

const EVERY_KERNEL = { everyKernel: true };

test('a mounted partition guards its disk through both nodes, but not its sibling', EVERY_KERNEL, async ({ after }) => {
  const { block, generic } = await drive('first');
  const [mounted, sibling] = partitions(block, after);
  mountNew(mounted, after);
  await assertGuarded([mounted, block, generic], /p1 is mounted at \/mnt/);
  await assertWritable(sibling);
  await assertWritable((await drive('second')).generic);
});

test('a mounted disk guards its partitions and its generic node', async ({ after }) => {
  const { block, generic } = await drive('first');
  const [partition] = partitions(block, after);
  mountNew(block, after);
  await assertGuarded([block, partition, generic], /is mounted at \/mnt/);
});

test('swap is guarded', async ({ after }) => {
  const { block, generic } = await drive('second');
  run('mkswap', block);
  run('swapon', block);
  after(() => run('swapoff', block));
  await assertGuarded([block, generic], /swap/);
});

test('a member of an array is guarded', async ({ after }) => {
  const { block, generic } = await drive('second');
  run('modprobe', 'md-mod');
  fs.writeFileSync('/sys/module/md_mod/parameters/new_array', 'md7');
  after(() => fs.writeFileSync('/sys/block/md7/md/array_state', 'clear'));
  fs.writeFileSync('/sys/block/md7/md/metadata_version', 'none');
  fs.writeFileSync('/sys/block/md7/md/new_dev', fs.readFileSync(`/sys/block/${basename(block)}/dev`));
  await assertGuarded([block, generic], /held by md7/);
});

test('a namespace that the kernel holds read-only is guarded from passthrough', async ({ after }) => {
  const { block, generic } = await drive('second');
  run('blockdev', '--setro', block);
  after(() => run('blockdev', '--setrw', block));
  await assertGuarded([generic], /write-protected/, 'EROFS');
});

test('nothing can mount a namespace while passthrough may write to it', EVERY_KERNEL, async () => {
  const { block, generic } = await drive('first');
  run('mkfs.ext4', '-qF', block);
  await withDisk(generic, { write: true }, () => assert.throws(() => run('mount', block, '/mnt'), /busy|already/));
});

test("the guard asks the right block device when the two nodes' numbers differ", async ({ after }) => {
  const before = await drive('large');
  // An open namespace keeps the subsystem and its number, while the controller comes back under a new one.
  const held = fs.openSync(before.block, 'r');
  const { block, generic } = await rebind('large').finally(() => fs.closeSync(held));
  assert.notEqual(generic, block.replace('nvme', 'ng'));
  const claim = fs.openSync(block, fs.constants.O_RDONLY | fs.constants.O_EXCL);
  after(() => fs.closeSync(claim));
  await assertGuarded([generic], new RegExp(block));
});
