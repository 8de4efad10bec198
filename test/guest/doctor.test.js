import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename } from 'node:path';
import { diagnose } from 'qpair';

import { runScript } from '../support/child.js';
import { byName, causes } from './support/diagnosis.js';
import { mountNew, qpairJson, withDisk } from './support/disks.js';
import { drive, kernelAtLeast, rebind, run } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';
import { boundDrive } from './vfio/support.js';

const EVERY_KERNEL = { everyKernel: true };

/** Sets a file of sysfs or procfs for the length of a test. */
function setting(after, path, value, original) {
  fs.writeFileSync(path, value);
  after(() => fs.writeFileSync(path, original));
}

test('lists the drives, finds what works on a namespace, and writes nothing', EVERY_KERNEL, async () => {
  const large = await drive('large');
  const writes = () => JSON.parse(run('nvme', 'smart-log', large.controller, '-o', 'json')).host_write_commands;
  const before = writes();
  const { drives, engines, policies, drive: described } = await diagnose(large.block);
  assert.equal(writes(), before);
  assert.deepEqual(
    drives.find(({ target }) => target === large.block),
    {
      target: large.block,
      passthrough: large.generic,
      model: 'QEMU NVMe Ctrl',
      size: large.sizeBytes,
      blockSize: 4096,
      pollable: true,
      inUse: null,
    },
  );
  assert.match(drives.find(({ target }) => target === '/dev/vda').inUse, /mounted/);
  assert.equal(described.serial, 'large');
  const broken = [...engines, ...policies].filter((probe) => !probe.works).map((probe) => probe.name);
  assert.deepEqual(broken, kernelAtLeast(6, 13) ? ['vfio'] : ['vfio', 'hybrid']);
  assert.match(byName(engines).vfio.cure, new RegExp(`qpair bind ${large.address}`));
  assert.equal(byName(policies).poll.polling, 'device');
});

test('prescribes nvme.poll_queues, and notes a scheduler', EVERY_KERNEL, async ({ after }) => {
  after(() => rebind('large'));
  setting(after, '/sys/module/nvme/parameters/poll_queues', '0', '1');
  const { block, generic } = await rebind('large');
  fs.writeFileSync(`/sys/block/${basename(block)}/queue/scheduler`, 'mq-deadline');
  const diagnosis = await diagnose(generic);
  const policies = byName(diagnosis.policies);
  assert.equal(policies.poll.polling, 'ring');
  assert.match(policies['poll:device=1'].cure, /nvme\.poll_queues=/);
  assert.match(causes(diagnosis), new RegExp(`mq-deadline.*echo none > /sys/block/${basename(block)}/queue/scheduler`));
});

test('names the sysctl that turns io_uring off', async ({ after }) => {
  setting(after, '/proc/sys/kernel/io_uring_disabled', '2', '0');
  const { io_uring, passthrough, aio, threads } = byName(
    (await qpairJson('doctor', (await drive('small')).block)).engines,
  );
  assert.deepEqual([io_uring.works, passthrough.works, aio.works, threads.works], [false, false, true, true]);
  for (const { cure } of [io_uring, passthrough]) assert.match(cure, /kernel\.io_uring_disabled=0/);
});

test('tells a user who is not root about permissions and memlock', EVERY_KERNEL, async ({ after }) => {
  const [denied, allowed] = [await drive('small'), await drive('large')];
  for (const node of [allowed.block, allowed.generic]) {
    fs.chmodSync(node, 0o644);
    after(() => fs.chmodSync(node, 0o600));
  }
  // Root loads the code, since the checkout may be private.
  const { stdout, stderr } = await runScript(`
    import { diagnose, open } from 'qpair';
    await diagnose('null:');
    await (await open('${allowed.generic}')).close();
    process.setgroups([]);
    process.setgid(65534);
    process.setuid(65534);
    console.log(JSON.stringify([await diagnose('${denied.block}'), await diagnose('${allowed.block}')]));`);
  assert.equal(stderr, '');
  const [refused, served] = JSON.parse(stdout);
  assert.match(byName(refused.engines).io_uring.cause, /permission denied/i);
  assert.match(byName(refused.engines).io_uring.cure, /root|group/);
  assert.deepEqual([refused.drive.serial, refused.drive.temperatureCelsius, refused.drive.health], ['small', 50, null]);
  assert.ok(byName(served.engines).io_uring.works);
  assert.match(causes(served), /ulimit -l/);
  const { passthrough } = byName(served.engines);
  if (kernelAtLeast(6, 2)) assert.ok(passthrough.works, passthrough.cause);
  else assert.match(passthrough.cure, /CAP_SYS_ADMIN/);
});

const working = ({ engines }) => engines.filter(({ works }) => works).map(({ name }) => name);
const cures = ({ engines }) => engines.filter(({ works }) => !works).map(({ cure }) => cure);

for (const [name, reason] of Object.entries({ metadata: /8 bytes of metadata/, zoned: /zoned/ })) {
  test(`sends each name of the ${name} namespace to its block device, and never to bind`, async () => {
    const { block, generic, address, namespaceId } = await drive(name);
    for (const target of [generic, `vfio://${address}/${namespaceId}`]) {
      const diagnosis = await diagnose(target);
      assert.deepEqual(working(diagnosis), target === generic ? ['io_uring', 'aio', 'threads'] : []);
      assert.match(byName(diagnosis.engines).vfio.cause, reason);
      for (const cure of cures(diagnosis)) assert.match(cure, new RegExp(`use ${block}\\b`));
      assert.doesNotMatch(JSON.stringify(diagnosis), /qpair bind|erases/);
      assert.equal(/write pointer/.test(causes(diagnosis)), name === 'zoned' && target === generic);
    }
  });
}

test('lists a block device of 0 bytes, and says that no engine drives its format', EVERY_KERNEL, async () => {
  const { block } = await drive('extended');
  const diagnosis = await diagnose(block);
  assert.equal(diagnosis.drives.find(({ target }) => target === block).size, 0);
  assert.deepEqual([working(diagnosis), diagnosis.policies], [[], []]);
  for (const { cause } of diagnosis.engines) assert.match(cause, /16 bytes of metadata/);
});

test('does not advise binding a drive that is mounted', async ({ after }) => {
  const { block } = await drive('large');
  mountNew(block, after);
  assert.match(byName((await diagnose(block)).engines).vfio.cure, /^unmount or release it/);
});

test('takes a controller from VFIO once, though it has few queues', async ({ after }) => {
  const { target, address } = await boundDrive('narrow', after);
  const during = traceEvents(['iommu/attach_device_to_domain'], after);
  const attachments = async (body) => (await during(body)).split(address).length - 1;
  const forOneDisk = await attachments(() => withDisk(target, {}, () => {}));
  assert.ok(forOneDisk > 0);
  let diagnosis;
  const forDoctor = await attachments(async () => {
    diagnosis = await diagnose(target);
  });
  assert.equal(forDoctor, forOneDisk);
  assert.deepEqual(
    diagnosis.policies.filter(({ works }) => !works).map(({ name }) => name),
    ['hybrid'],
  );
  assert.deepEqual([diagnosis.drive.serial, diagnosis.controllers[0].address], ['narrow', address]);
});
