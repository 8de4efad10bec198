// What users get. test/install has the slow half: the prebuilds, the package managers and the builds from source.
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { pack } from '../../scripts/pack.js';
import { ROOT, runCommand, runScript } from '../support/child.js';
import { installPackage } from '../support/packages.js';

// Within the clone, Node and tsc would find the packages that an install lacks.
const cwd = mkdtempSync(join(tmpdir(), 'qpair-package-'));
afterAll(() => rmSync(cwd, { recursive: true }));
const installed = join(cwd, 'node_modules/qpair');
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

async function succeed(command, args, options) {
  const result = await runCommand(command, args, { cwd, ...options });
  expect(result.status, result.stdout + result.stderr).toBe(0);
  return result.stdout;
}

const qpair = (...words) => succeed(process.execPath, [join(installed, manifest.bin.qpair), ...words]);

// The tarball has this machine's add-on in place of the prebuilds.
beforeAll(async () => {
  await succeed('tar', ['xf', await pack(join(ROOT, 'prebuilds'), cwd)]);
  mkdirSync(join(cwd, 'node_modules/@types'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules/@types/node'), join(cwd, 'node_modules/@types/node'));
  renameSync(join(cwd, 'package'), installed);
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }');
});

test('the tarball holds the prebuild and the sources to build from, and no tests', () => {
  expect(existsSync(join(installed, `prebuilds/linux-${process.arch}/qpair.node`))).toBe(true);
  const top = ['LICENSE', 'README.md', 'dist', 'docs', 'native', 'package.json', 'prebuilds'];
  expect(readdirSync(installed).sort()).toEqual(top);
  for (const path of ['native/binding.gyp', 'dist/include/napi.h'])
    expect(existsSync(join(installed, path))).toBe(true);
});

test('qpair-fio runs through a link called fio', async () => {
  symlinkSync(join(installed, manifest.bin['qpair-fio']), join(cwd, 'fio'));
  expect(await succeed(join(cwd, 'fio'), ['--version'])).toBe(`fio-3.33-qpair-${manifest.version}\n`);
});

test('the tarball has the licences of what is bundled, also of what a bundled package has inlined', () => {
  const notices = readFileSync(join(installed, 'dist/THIRD-PARTY-LICENSES.txt'), 'utf8');
  const inlined = 'internmap/LICENSE';
  const direct = ['@observablehq/plot/LICENSE', 'linkedom/LICENSE', 'csv-parse/LICENSE', 'node-addon-api/LICENSE.md'];
  for (const file of [...direct, inlined]) {
    expect(notices).toContain(`===== ${dirname(file)} `);
    expect(notices).toContain(readFileSync(join(ROOT, 'node_modules', file), 'utf8').trim());
  }
});

test('no shipped module or declaration imports another package', () => {
  const imported = readdirSync(join(installed, 'dist'), { recursive: true })
    .filter((file) => /\.(js|d\.ts)$/.test(file))
    .flatMap((file) => [
      ...readFileSync(join(installed, 'dist', file), 'utf8').matchAll(
        /(?:^(?:import|export) .*from |^import |\bimport\()['"]([^'"]+)['"]/gm,
      ),
    ])
    .map(([, name]) => name);
  expect(imported).toContain('node:fs');
  expect(imported.filter((name) => !/^(\.|node:)/.test(name))).toEqual([]);
});

test("the shipped add-on has no part of the tests' model of a controller", () => {
  const shipped = readFileSync(join(installed, `prebuilds/linux-${process.arch}/qpair.node`), 'latin1');
  expect(shipped).toContain('openVfioSession');
  expect(/ModelDevice/i.test(shipped)).toBe(false);
});

test('the library works through import and require, and hides the rest', async () => {
  const source = `
    import { createRequire } from 'node:module';
    import { open } from 'qpair';
    const disk = await open('null:');
    const hidden = await import('qpair/dist/disk/queue.js').catch((error) => error.code);
    const same = createRequire(process.cwd() + '/')('qpair').open === open;
    console.log(await disk.read(disk.allocate(512), 0), same, hidden);`;
  expect((await runScript(source, { cwd })).stdout).toBe('512 true ERR_PACKAGE_PATH_NOT_EXPORTED\n');
});

test('importing the library loads no command line or plotting code', async () => {
  const hooks = `
    import { writeSync } from 'node:fs';
    export const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context));`;
  const source = `
    import { register } from 'node:module';
    register('data:text/javascript,' + encodeURIComponent(${JSON.stringify(hooks)}));
    await import('qpair');`;
  const loaded = (await runScript(source, { cwd })).stdout.split('\n');
  expect(loaded.filter((url) => url.endsWith('dist/disk/open.js'))).toHaveLength(1);
  expect(loaded.filter((url) => /dist\/(cli|report|workload)\/|plot|linkedom/.test(url))).toEqual([]);
});

test('the command runs a job', async () => {
  const job = ['bench', 'null:', '--rw=randread', '--size=4m', '--output-format=json'];
  const { jobs } = JSON.parse(await qpair(...job));
  expect(jobs[0].read.total_ios).toBe(1024);
});

test('the command reads a CSV trace and draws a page, with the libraries that are bundled', async () => {
  writeFileSync(join(cwd, 'trace.csv'), 'name,latency_us\n"a, b",100\nc,300\n');
  const flags = ['--trace=trace.csv', '--policy=poll', '--html=page.html', '--output-format=json'];
  const { policies } = JSON.parse(await qpair('simulate', ...flags));
  expect(policies[0].mean_latency_ns).toBeCloseTo(200_000, -4);
  expect(readFileSync(join(cwd, 'page.html'), 'utf8')).toMatch(/<svg.*aria-label="x-axis tick"/s);
});

test('the types accept a right program and refuse a wrong one', async () => {
  writeFileSync(
    join(cwd, 'user.ts'),
    `import { type Disk, open } from 'qpair';
     import { createTestDevice } from 'qpair/testing';
     const disk: Disk = await open((await createTestDevice()).target, { policy: { name: 'pas', floorNs: 200 } });
     export const bytes: number = await disk.read(disk.allocate(4096), 0n, { annotation: 'urgent' });
     // @ts-expect-error
     await open('null:', { policy: 'quick' });`,
  );
  const flags = [
    '--ignoreConfig',
    '--strict',
    '--noEmit',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    '--types',
    'node',
  ];
  expect(await succeed(join(ROOT, 'node_modules/.bin/tsc'), [...flags, 'user.ts'])).toBe('');
});

test('a CommonJS project finds the types of every entry, though it ignores "exports"', { timeout: 240_000 }, async ({
  skip,
}) => {
  const typescript = (await installPackage('typescript', '5.9.3')) ?? skip('TypeScript 5.9.3 is not on npm here');
  writeFileSync(
    join(cwd, 'older.ts'),
    `import fs from 'qpair/fs';
     import { createTestDevice } from 'qpair/testing';
     export const made: Promise<fs.FileHandle> = createTestDevice().then(({ target }) => fs.open(target));`,
  );
  const flags = ['--strict', '--noEmit', '--skipLibCheck', '--module', 'commonjs', '--target', 'es2022', 'older.ts'];
  expect(await succeed(process.execPath, [join(typescript, 'bin/tsc'), ...flags])).toBe('');
});
