// What `qpair/fs` exports, and when that is Node's own.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { jsonOfScript, ROOT, runCommand } from '../support/child.js';
import { confined } from '../support/confine.js';
import { newFile } from '../support/files.js';
import { nodeOfVersion } from '../support/nodes.js';
import { scratchDirectory } from '../support/scratch.js';

const OURS = ['appendFile', 'createReadStream', 'createWriteStream', 'open', 'readFile', 'writeFile'];

/** Prints the names whose values are not Node's, those of Node's that are missing, and a file's text. */
const survey = (before = '') => `
  ${before}
  const { createReadStream, createWriteStream } = await import('node:fs');
  const nodes = { ...(await import('node:fs/promises')), createReadStream, createWriteStream };
  const named = await import('qpair/fs');
  const { default: all, info } = named;
  const names = Object.keys(named).filter((name) => name !== 'default');
  console.log(JSON.stringify({
    own: names.filter((name) => named[name] !== nodes[name]),
    missing: Object.keys(nodes).filter((name) => !(name in named)),
    defaultDiffers: [...names, ...Object.keys(all)].filter((name) => all[name] !== named[name]),
    text: await all.readFile(${JSON.stringify(newFile('text'))}, 'utf8'),
    ...info,
  }));`;

function expectNodesOwn(found, warning) {
  const same = { own: ['info'], missing: [], defaultDiffers: [], text: 'text', engine: 'node:fs' };
  expect(found).toEqual({ ...same, warnings: [expect.stringMatching(warning)] });
}

test.for([20, 22, 24])(
  'on Node %i it has every export of node:fs/promises',
  { timeout: 240_000 },
  async (major, { skip }) => {
    const node = (await nodeOfVersion(major)) ?? skip(`needs Node ${major}, from the npm registry`);
    expect(await jsonOfScript(survey(), { node })).toEqual({
      own: [...OURS, 'info'].sort(),
      missing: [],
      defaultDiffers: [],
      text: 'text',
      engine: 'io_uring',
      warnings: [],
    });
  },
);

test('it says so where io_uring is blocked', async () => {
  expect(await jsonOfScript(survey(), { prefix: confined('no-uring') })).toMatchObject({
    text: 'text',
    engine: 'threads',
    warnings: [expect.stringMatching(/a thread pool stands in for io_uring/)],
  });
});

test('without the add-on it is node:fs itself', async () => {
  const cwd = scratchDirectory();
  for (const path of ['package.json', 'dist']) cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  expectNodesOwn(await jsonOfScript(survey(), { cwd }), /node:fs stands in for qpair.*add-on/);
});

test('off Linux it is node:fs itself', async () => {
  const before = "Object.defineProperty(process, 'platform', { value: 'darwin' });";
  expectNodesOwn(await jsonOfScript(survey(before)), /node:fs stands in for qpair/);
});

test("under Node's permission model it is node:fs itself, which obeys that model", async () => {
  const model = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission';
  const flags = [model, '--allow-fs-read=*', '--allow-addons', '--no-warnings', '--input-type=module'];
  const { stdout } = await runCommand(process.execPath, [...flags, '--eval', survey()], { cwd: ROOT });
  expectNodesOwn(JSON.parse(stdout), /permission model/);
});

test('CommonJS can require it, and can put its functions in the place of those of node:fs', async () => {
  const script = join(scratchDirectory(), 'script.cjs');
  writeFileSync(
    script,
    `const fs = require('node:fs');
    const { readFile, createReadStream } = require('node:module').createRequire(${JSON.stringify(ROOT)} + 'x')('qpair/fs');
    Object.assign(fs, { createReadStream }).promises.readFile = readFile;
    require('node:module').syncBuiltinESMExports();
    fs.promises.readFile(42).catch(({ code }) => {
      console.log(code);
      fs.createReadStream(__filename, { end: 4 }).pipe(process.stdout);
    });`,
  );
  expect((await runCommand(process.execPath, [script])).stdout).toBe('ERR_INVALID_ARG_TYPE\nconst');
});
