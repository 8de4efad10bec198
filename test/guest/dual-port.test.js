// A namespace that is mounted through one port of a drive must not be written through the other.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { attribute, entries } from '#lib/base/os/sysfs.js';
import { assertGuarded, assertWritable, mountNew, partitions, withDisk } from './support/disks.js';
import { drive, run } from './support/system.js';
import { test } from './support/test.js';
import { bind, unbind } from './vfio/support.js';

/** Gives the second port to vfio-pci for the length of a test, and returns its targets for the two namespaces. */
async function bindSecondPort(after) {
  const { address } = await drive('shared', 1);
  await bind(address);
  after(() => unbind(address));
  return [1, 2].map((namespaceId) => `vfio://${address}/${namespaceId}`);
}

function unload(module) {
  for (const holder of entries('/sys/module', module, 'holders')) unload(holder);
  if (fs.existsSync(`/sys/module/${module}`)) run('rmmod', module);
}

function reloadDriver(multipath) {
  const pollQueues = attribute('/sys/module/nvme/parameters/poll_queues');
  unload('nvme_core');
  run('modprobe', 'nvme_core', `multipath=${multipath}`);
  run('modprobe', 'nvme', `poll_queues=${pollQueues}`);
}

test('vfio:// will not write to a namespace that is mounted through the other port', async ({ after }) => {
  const [shared, spare] = await bindSecondPort(after);
  const { block, generic } = await drive('shared');
  await assertWritable(shared);
  await withDisk(shared, { write: true }, () => assert.throws(() => run('mkfs.ext4', '-qF', block), /in use/));
  mountNew(partitions(block, after)[0], after);
  await assertGuarded([shared, generic], /p1 is mounted at \/mnt/);
  await assertWritable(spare);
});

test('vfio:// will not write to a namespace that a program holds through the other port', async ({ after }) => {
  const [shared] = await bindSecondPort(after);
  const { block } = await drive('shared');
  const claim = fs.openSync(block, fs.constants.O_RDONLY | fs.constants.O_EXCL);
  after(() => fs.closeSync(claim));
  await assertGuarded([shared], new RegExp(`${block} shares its bytes`));
});

test("without multipath, a mount through one port guards the other port's nodes", async ({ after }) => {
  after(async () => {
    reloadDriver('Y');
    await drive('spare', 1);
  });
  reloadDriver('N');
  const [first, second] = [await drive('shared'), await drive('shared', 1)];
  assert.notEqual(first.block, second.block);
  await withDisk(second.generic, { write: true }, () =>
    assert.throws(() => run('mkfs.ext4', '-qF', first.block), /in use/),
  );
  mountNew(first.block, after);
  await assertGuarded([second.block, second.generic], /is mounted at \/mnt/);
  await assertWritable((await drive('spare', 1)).generic);
  await assert.rejects(bind(second.address), { code: 'EBUSY', message: /is mounted at \/mnt/ });
});
