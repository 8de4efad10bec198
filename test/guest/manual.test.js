// The manual's examples that need an NVMe controller.
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { examplesOf, PAGES } from '../manual/pages.js';
import { Project } from '../manual/project.js';
import { drive } from './support/system.js';
import { test } from './support/test.js';
import { unbind } from './vfio/support.js';

for (const page of PAGES) {
  const examples = examplesOf(page).filter(({ mark }) => mark === 'guest');
  if (examples.length === 0) continue;

  test(`the examples of ${page} run on NVMe`, async ({ after }) => {
    const { block, generic, address } = await drive('small');
    // An example that fails may leave the controller bound.
    after(() => unbind(address));
    const standIns = { '/dev/nvme0n1': block, '/dev/ng0n1': generic, '0000:00:04.0': address };
    const project = new Project(mkdtempSync(join(tmpdir(), 'manual-')), standIns);
    for (const example of examples) await project.run(example);
  });
}
