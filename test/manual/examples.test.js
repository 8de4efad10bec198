import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../support/scratch.js';
import { examplesOf, PAGES } from './pages.js';
import { Project } from './project.js';

function newProject() {
  const directory = scratchDirectory();
  const standIns = {};
  for (const name of ['nvme0n1', 'nvme1n1']) {
    standIns[`/dev/${name}`] = `./${name}`;
    writeFileSync(join(directory, name), randomBytes(16 * 2 ** 20));
  }
  return new Project(directory, standIns);
}

const runsHere = ({ mark }) => mark !== 'guest' && !mark.startsWith('not run');
const pages = PAGES.filter((page) => examplesOf(page).some(runsHere));

test.for(pages)('the examples of %s run', { timeout: 120_000 }, async (page, { skip }) => {
  const examples = examplesOf(page).filter(runsHere);
  const needsCurl = examples.some(({ text }) => /^curl /m.test(text));
  if (needsCurl && spawnSync('curl', ['--version']).error) skip('curl is not installed');
  const project = newProject();
  try {
    for (const example of examples) await project.run(example);
  } finally {
    await project.close();
  }
});

test.each([
  ['prints something else', 'js', 'console.log(1 + 1); // 3\n', /did not print "3"/],
  ['has a wrong option', 'sh', 'qpair bench /dev/nvme0n1 --iodeph=8\n', /iodeph/],
  ['names a drive that has no stand-in', 'sh', 'echo /dev/ng7n7\n', /nothing stands in for \/dev\/ng7n7/],
])('an example that %s fails', async (_, language, text, message) => {
  await expect(newProject().run({ mark: '', language, text })).rejects.toThrow(message);
});
