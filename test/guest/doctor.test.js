import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename } from 'node:path';
import { diagnose } from 'qpair';
import { runScript } from '../support/child.js';
import { qpairJson } from './support/disks.js';
import { drive, kernelAtLeast, rebind, run } from './support/system.js';
import { test } from './support/test.js';

const EVERY_KERNEL = { everyKernel: true };
const byName = (probes) => Object.fromEntries(probes.map((probe) => [probe.name, probe]));
const causes = ({ notes }) => notes.map(({ cause, cure }) => `${cause}; ${cure}`).join('\n');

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
