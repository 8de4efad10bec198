// Everything in the snapshot is promised for good: lines may be added, but changing or removing one breaks users.
// "npm test -- test/surface --update" records an addition, and refuses a removal.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'qpair';
import { expect, test } from 'vitest';
import { POLICY_NAMES } from '#lib/policies/index.js';
import { ROOT, runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { declarationsOf, exportsOf } from './declarations.js';
import { expectRecordedAt } from './record.js';

function expectRecorded(name, lines) {
  return expectRecordedAt(join(ROOT, `test/surface/snapshot/${name}.txt`), lines);
}

/** The path of each key, such as `jobs[].read.iops`. Keys that are data, such as percentiles, count as one. */
function keyPaths(value, path = '') {
  if (typeof value !== 'object' || value === null) return [path];
  const step = (key) => (Array.isArray(value) ? `${path}[]` : `${path}.${/^\d/.test(key) ? 'N' : key}`);
  return [path, ...Object.entries(value).flatMap(([key, inner]) => keyPaths(inner, step(key)))];
}

function section(title, ...documents) {
  const paths = [...new Set(documents.flatMap((document) => keyPaths(document)))];
  return [
    title,
    ...paths
      .filter((path) => path !== '' && !path.endsWith('[]'))
      .sort()
      .map((path) => `  ${path}`),
  ];
}

async function jsonOf(args, options) {
  const { stdout, stderr } = await runCli([...args, '--output-format=json'], options);
  expect(stdout, stderr).toMatch(/^\{/);
  return JSON.parse(stdout);
}

test('the exports and their types', async () => {
  const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const entries = Object.entries(exports).filter(([, { types }]) => types !== undefined);
  const lines = entries.flatMap(([entry, { types }]) => {
    const names = exportsOf(join(ROOT, types));
    return [
      ...names.map((name) => `${join('qpair', entry)} exports ${name}`),
      ...declarationsOf(join(ROOT, types), names),
    ];
  });
  await expectRecorded('types', lines);
});

test('the commands and their flags', async () => {
  const { stdout } = await runCli(['--help']);
  const lines = [];
  for (const [, name] of stdout.matchAll(/^ {2}(\w+) /gm)) {
    const file = existsSync(join(ROOT, 'lib/cli', name)) ? `${name}/index` : name;
    const { command } = await import(join(ROOT, `dist/cli/${file}.js`));
    const flags = Object.entries(command.options).flatMap(([flag, { value, aliases = [] }]) =>
      [flag, ...aliases].map((spelling) => `qpair ${name} --${spelling}${value === undefined ? '' : '=VALUE'}`),
    );
    lines.push(`qpair ${name} ${command.usage}`, ...flags.sort());
  }
  await expectRecorded('commands', lines);
});

test('the error codes', async () => {
  const { describeStatus } = await import('#lib/nvme/status.js');
  const sources = readdirSync(join(ROOT, 'lib'), { recursive: true }).filter((file) => file.endsWith('.ts'));
  const codes = [
    ...sources.flatMap(
      (file) => readFileSync(join(ROOT, 'lib', file), 'utf8').match(/(?<=')ERR_QPAIR_\w+(?=')/g) ?? [],
    ),
    ...Array.from({ length: 0x7ff }, (_, status) => describeStatus(status + 1).code),
  ];
  await expectRecorded('errors', [...new Set(codes)].sort());
});

// What these documents hold depends on the machine, so their types say more than any one run.
test('the JSON of the commands that describe a machine', async () => {
  const lines = [
    ['bench', 'report/saved/fio-document', 'FioDocument'],
    ['compare', 'studies/compare/view', 'Comparison'],
    ['profile', 'studies/profile/types', 'Profile'],
    ['doctor', 'index', 'Diagnosis'],
    ['bind and unbind', 'cli/shared/driver-plan', 'PlanReport'],
  ].flatMap(([command, file, type]) => [
    `qpair ${command}: ${type}`,
    ...declarationsOf(join(ROOT, `dist/${file}.d.ts`), [type]),
  ]);
  await expectRecorded('json-types', lines);
});

test('the JSON keys of the other commands', async () => {
  const saved = join(scratchDirectory(), 'result.json');
  writeFileSync(saved, JSON.stringify(await jsonOf(['bench', 'sim:', '--name=a', '--rw=randread', '--number_ios=50'])));
  const stopOnceStarted = (child) => child.stdout.once('data', () => child.kill('SIGTERM'));
  await expectRecorded('json-keys', [
    ...section('qpair simulate', await jsonOf(['simulate', '--ios=200'])),
    ...section('qpair simulate --figure', await jsonOf(['simulate', '--figure=5'])),
    ...section('qpair tune', await jsonOf(['tune', 'sim:', '--iodepth=8', '--runtime=20ms'])),
    ...section('qpair report', await jsonOf(['report', saved, `--baseline=${saved}`, '--min-iops=1'])),
    ...section('qpair serve', await jsonOf(['serve', 'sim:', '--port=0'], { onSpawn: stopOnceStarted })),
  ]);
});

test("the keys of each policy's figures", async () => {
  const lines = [];
  for (const policy of POLICY_NAMES.filter((name) => name !== 'hybrid')) {
    const disk = await open('sim:', { policy });
    disk.readSync(Buffer.alloc(4096), 0);
    await disk.close();
    lines.push(...section(`stats().policy of ${policy}`, disk.stats().policy));
  }
  await expectRecorded('policy-stats', lines);
});
