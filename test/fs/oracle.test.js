// node:fs is the oracle: seeded sequences of calls must give the same results, errors and files on both.
import { mkdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { runCommand } from '../support/child.js';
import { confined } from '../support/confine.js';
import { system } from '../support/files.js';
import { nodeOfVersion } from '../support/nodes.js';
import { scratchDirectory } from '../support/scratch.js';

const ORACLE = fileURLToPath(new URL('oracle.js', import.meta.url));
const RUNS = process.env.QPAIR_FS_RUNS ?? '120';
const CALLS = ['readFile', 'writeFile', 'appendFile', 'open'].concat(
  ['read', 'readv', 'write', 'writev', 'readFile', 'writeFile', 'appendFile', 'truncate'].map(
    (name) => `handle.${name}`,
  ),
);

async function expectAgreement([command, ...args], directory, seed, engine) {
  const { status, stdout, stderr } = await runCommand(command, [...args, ORACLE, directory, String(seed), RUNS], {
    timeout: 0,
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  const report = JSON.parse(stdout);
  expect(report.engine).toBe(engine);
  // The sequences would prove little if a call had only ever failed, or never.
  for (const name of CALLS) expect(report.compared[name], name).toEqual(['rejects', 'resolves']);
}

const ways = [20, 22, 24].flatMap((major) => [
  [major, 'io_uring'],
  [major, 'threads'],
]);

test.for(ways)(
  'qpair/fs agrees with node:fs on Node %i and %s',
  { timeout: 240_000 },
  async ([major, engine], { skip }) => {
    const node = (await nodeOfVersion(major)) ?? skip(`needs Node ${major}, from the npm registry`);
    const isBlocked = engine === 'threads';
    await expectAgreement(
      [...(isBlocked ? confined('no-uring') : []), node],
      scratchDirectory(),
      major + isBlocked,
      engine,
    );
  },
);

test.for(['tmpfs', 'overlay'])('qpair/fs agrees with node:fs on %s', { timeout: 240_000 }, async (type, { skip }) => {
  const [lower, upper, work, mount] = ['lower', 'upper', 'work', 'mount'].map(
    (name) => `${scratchDirectory()}/${name}`,
  );
  for (const folder of [lower, upper, work, mount]) mkdirSync(folder);
  const options = type === 'tmpfs' ? 'size=64m' : `lowerdir=${lower},upperdir=${upper},workdir=${work}`;
  try {
    system('mount', '-t', type, '-o', options, type, mount);
  } catch {
    skip(`needs permission to mount ${type}, and a kernel that has it`);
  }
  onTestFinished(() => void system('umount', '--lazy', mount));
  await expectAgreement([process.execPath], mount, type.length, 'io_uring');
});
