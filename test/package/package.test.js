// What users get. The slow half, which builds from a git URL, is in .ci/run.
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ROOT, runCommand, runScript } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const cwd = scratchDirectory();
const installed = join(cwd, 'node_modules/qpair');
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

async function succeed(command, args, options) {
  const result = await runCommand(command, args, { cwd, ...options });
  expect(result.status, result.stdout + result.stderr).toBe(0);
  return result.stdout;
}

// The tarball is unpacked and no script is run, as with "npm install --ignore-scripts".
beforeAll(async () => {
  await succeed('npm', ['pack', '--ignore-scripts', '--pack-destination', cwd], { cwd: ROOT });
  await succeed('tar', ['xf', `qpair-${manifest.version}.tgz`]);
  for (const name of [...Object.keys(manifest.dependencies), '@types/node']) {
    mkdirSync(dirname(join(cwd, 'node_modules', name)), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  }
  renameSync(join(cwd, 'package'), installed);
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }');
});

test('the tarball holds the prebuild and the sources to build from, and no tests', () => {
  expect(existsSync(join(installed, `prebuilds/linux-${process.arch}/qpair.node`))).toBe(true);
  const top = ['LICENSE', 'README.md', 'binding.gyp', 'dist', 'docs', 'native', 'package.json', 'prebuilds'];
  expect(readdirSync(installed).sort()).toEqual(top);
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
  const { jobs } = JSON.parse(await succeed(process.execPath, [join(installed, manifest.bin.qpair), ...job]));
  expect(jobs[0].read.total_ios).toBe(1024);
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
