// A machine like a cloud's: it has no IOMMU. It also has two NUMA nodes, and a dual-ported drive on the second.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename } from 'node:path';
import { diagnose, open } from 'qpair';
import { formatDiagnosis } from '#lib/report/diagnosis.js';
import { assertOffersNodes, byName, causes } from '../support/diagnosis.js';
import { drive, run } from '../support/system.js';
import { test } from '../support/test.js';
import { traceEvents } from '../support/trace.js';
import { bind } from '../vfio/support.js';

test("bind, open and doctor name the kernel's nodes, and bind leaves the drive alone", async ({ after }) => {
  const small = await drive('small');
  // The driver deletes its queues as it lets go of a controller.
  const commandsDuring = traceEvents(['nvme/nvme_setup_cmd'], after);
  const messages = [];
  const keep = (error) => error.code === 'ERR_QPAIR_UNSUPPORTED' && messages.push(error.message) > 0;
  assert.doesNotMatch(await commandsDuring(() => assert.rejects(bind(small.block), keep)), /nvme_admin/);
  assert.deepEqual(await drive('small'), small);
  await assert.rejects(open(`vfio://${small.address}/1`), keep);
  const { cause, cure } = byName((await diagnose(small.block)).engines).vfio;
  for (const message of [...messages, `${cause}; ${cure}`]) {
    assert.match(message, /behind no IOMMU/);
    assert.doesNotMatch(message, /firmware|BIOS|intel_iommu|qpair bind/);
    await assertOffersNodes(message, small);
  }
});

test('doctor lists the link of each path, and notes one that is slow or sleeps', async ({ after }) => {
  const ports = [await drive('far'), await drive('far', 1)];
  const second = `/sys/bus/pci/devices/${ports[1].address}`;
  // QEMU's drive can do one lane, and has it. A file over one attribute makes it claim four.
  fs.writeFileSync(`${tmpdir()}/lanes`, '4\n');
  run('mount', '--bind', `${tmpdir()}/lanes`, `${second}/max_link_width`);
  after(() => run('umount', `${second}/max_link_width`));
  fs.writeFileSync('/sys/module/pcie_aspm/parameters/policy', 'powersave');

  const diagnosis = await diagnose(ports[0].generic);
  const link = { transport: 'pcie', numaNode: 1, linkSpeed: 2.5, linkWidth: 1 };
  const expected = ports.map(({ controller, address }) => ({ name: basename(controller), address, ...link }));
  assert.deepEqual(new Set(diagnosis.controllers), new Set(expected));
  assert.match(formatDiagnosis(diagnosis), /controller +nvme\d, pcie 0000:82:00.0, 2.5 GT\/s x1, NUMA node 1/);
  const [slow, ...others] = diagnosis.notes.filter(({ cause }) => cause.includes('runs at'));
  assert.match(slow.cause, /0000:82:00.0\) runs at 2.5 GT\/s x1, of 2.5 GT\/s x4, though its slot offers 16 GT\/s x32/);
  assert.deepEqual(others, []);
  run('sh', '-c', /0000:81:00.0\) sleeps in L0s .*ASPM.* run "(.*)"/.exec(causes(diagnosis))[1]);

  const attachedOnce = await diagnose((await drive('private')).block);
  assert.deepEqual(attachedOnce.controllers, [expected[0]]);
  assert.doesNotMatch(causes(attachedOnce), /PCIe link/);
});

test('doctor notes a drive on another NUMA node, until the process runs where it says', async ({ after }) => {
  const { block } = await drive('far');
  const runOn = (cpus) => run('taskset', '-cp', cpus, process.pid);
  after(() => runOn('0-1'));
  runOn('0');
  const [, cpus] = /on NUMA node 1, with none of the CPUs .*taskset -c (\S+)"/.exec(causes(await diagnose(block)));
  runOn(cpus);
  assert.doesNotMatch(causes(await diagnose(block)), /NUMA/);
});
