// A machine whose IOMMU translates addresses, and does not remap interrupts.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { diagnose, open } from 'qpair';
import { findController, planBind } from '#lib/backends/vfio/binding.js';
import { assertOffersNodes, byName } from '../support/diagnosis.js';
import { withDisk } from '../support/disks.js';
import { drive, run } from '../support/system.js';
import { test } from '../support/test.js';
import { boundDrive } from '../vfio/support.js';

const PARAMETER = '/sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts';
const REFUSAL = { code: 'EPERM', message: /no interrupt remapping.*allow_unsafe_interrupts.*forge interrupts/ };

test('bind, doctor and open explain the refusal, and each cure that they give works', async ({ after }) => {
  const small = await drive('small');
  const warnings = [];
  await planBind([findController(small.block)], undefined, ({ cause, cure }) => warnings.push(`${cause}; ${cure}`));
  assert.match(warnings.join(), REFUSAL.message);
  const { cause, cure } = byName((await diagnose(small.block)).engines).vfio;
  assert.match(`${cause}; ${cure}`, REFUSAL.message);
  await assertOffersNodes(cure, small);

  run('sh', '-ec', /as root run "(.*?)"/.exec(cure)[1]);
  const { target } = await boundDrive('small', after);
  await withDisk(target, {}, async (disk) => assert.equal(await disk.read(disk.allocate(512), 0), 512));

  fs.writeFileSync(PARAMETER, '0');
  await assert.rejects(open(target), REFUSAL);
  // This stands for a machine on which only the kernel's refusal shows the cause, as on arm64.
  run('mount', '-t', 'tmpfs', 'none', '/sys/kernel/irq');
  after(() => run('umount', '/sys/kernel/irq'));
  await assert.rejects(open(target), REFUSAL);
  await assert.rejects(open(target), { message: new RegExp(`run "qpair unbind ${small.address}"`) });
});
