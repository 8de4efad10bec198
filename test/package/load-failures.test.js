// Each cause of a failed load, brought about in a copy of the package, and the cure that its error gives.
import { chmodSync, cpSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'rolldown';
import { describe, expect, test } from 'vitest';
import { prebuildIn } from '../../scripts/addon.js';
import { ROOT, runCommand, runScript } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const PERMISSION_MODEL = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission';

function newProject() {
  const cwd = join(scratchDirectory(), "a user's project");
  const installed = join(cwd, 'node_modules/qpair');
  for (const path of ['package.json', 'dist', 'prebuilds']) {
    cpSync(join(ROOT, path), join(installed, path), { recursive: true });
  }
  writeFileSync(join(cwd, 'package.json'), '{ "name": "service" }');
  return { cwd, installed, addon: prebuildIn(installed) };
}

const openAndReport = (target) => `
  import { open } from 'qpair';
  open('${target}', { write: true, create: true })
    .then(() => ({ code: 'opened' }), ({ code, reason, cure }) => ({ code, reason, cure }))
    .then((outcome) => console.log(JSON.stringify(outcome)));`;

function failureIn({ status, stdout, stderr }) {
  expect(status, stderr).toBe(0);
  const failure = JSON.parse(stdout);
  expect(failure.code, stdout).toBe('ERR_QPAIR_ADDON');
  return failure;
}

async function failureOfOpen(cwd, { target = 'data.bin', env, prefix } = {}) {
  return failureIn(await runScript(openAndReport(target), { cwd, prefix, env: { ...process.env, ...env } }));
}

/** The environment of a Node that says it has another `platform` or `arch`. */
function pretending(property, value) {
  const source = `Object.defineProperty(process,'${property}',{value:'${value}'})`;
  return { NODE_OPTIONS: `--import=data:text/javascript,${source}` };
}

describe.each([
  ['darwin', 'macOS'],
  ['win32', 'Windows'],
])('where the platform is %s', (platform, name) => {
  const env = { ...process.env, ...pretending('platform', platform) };
  const { cwd, installed } = newProject();

  test.each(['data.bin', 'null:', 'sim:', 'vfio://ffff:ff:1f.7'])(
    'open(%j) says that it needs Linux',
    async (target) => {
      const { reason, cure } = await failureOfOpen(cwd, { target, env });
      expect(reason).toBe(`qpair runs only on Linux, and this is ${name}`);
      expect(cure).toContain('container');
      expect(existsSync(join(cwd, 'data.bin'))).toBe(false);
    },
  );

  const qpair = (line) => runCommand('node', [join(installed, 'dist/cli/main.js'), ...line.split(' ')], { cwd, env });

  test.each([
    'bench',
    'bench data.bin --rw=write --size=1m',
    'compare null:',
    'profile null:',
    'tune null:',
    'serve null: --port=0',
  ])('"qpair %s" says so too, and nothing else', async (line) => {
    const { status, stdout, stderr } = await qpair(line);
    expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
    expect(stderr).toMatch(new RegExp(`^qpair: qpair runs only on Linux, and this is ${name}; .*\n$`));
    expect(existsSync(join(cwd, 'data.bin'))).toBe(false);
  });

  test('"qpair doctor" gives that as the reason why no engine works', async () => {
    const { status, stdout } = await qpair('doctor');
    expect(status).toBe(1);
    expect(stdout).toMatch(new RegExp(`threads +no: qpair runs only on Linux, and this is ${name}`));
  });

  test.each(['bench --help', 'simulate', `report ${ROOT}test/report/fixtures/qpair-format-1.json --html=page.html`])(
    '"qpair %s" needs no add-on, and works',
    async (line) => {
      const { status, stderr } = await qpair(line);
      expect(status, stderr).toBe(0);
    },
  );
});

test.each(['esm', 'cjs'])(
  'a program bundled as %s is told to mark qpair as external, which cures it',
  async (format) => {
    const { cwd } = newProject();
    writeFileSync(join(cwd, 'main.mjs'), openAndReport('null:'));
    const file = join(cwd, 'build/server', format === 'esm' ? 'main.mjs' : 'main.cjs');
    const bundleAndRun = async (external) => {
      const output = { file, format, codeSplitting: false };
      await build({ cwd, input: 'main.mjs', platform: 'node', external, logLevel: 'silent', output });
      return runCommand(process.execPath, [file], { cwd });
    };
    expect(failureIn(await bundleAndRun([])).cure).toContain('mark "qpair" as external');
    expect((await bundleAndRun(['qpair'])).stdout).toBe('{"code":"opened"}\n');
  },
);

/** Runs the command that a cure quotes, with a script in the compiler's place, and checks that it reached that. */
async function expectCompileCommand({ cwd, installed }, cure) {
  mkdirSync(join(installed, 'native'));
  writeFileSync(join(installed, 'native/compile.cjs'), 'console.log("compiling")');
  const { stdout } = await runCommand('sh', ['-c', /run: (.*)$/.exec(cure)[1]], { cwd });
  expect(stdout).toBe('compiling\n');
}

test('a processor with no prebuild is given the command that compiles one', async () => {
  const project = newProject();
  const { reason, cure } = await failureOfOpen(project.cwd, { env: pretending('arch', 'riscv64') });
  expect(reason).toContain('no prebuilt add-on for linux-riscv64 with glibc');
  await expectCompileCommand(project, cure);
});

test("another C library's prebuild is not loaded", async () => {
  const { cwd, addon } = newProject();
  renameSync(addon, join(dirname(addon), 'qpair.musl.node'));
  expect((await failureOfOpen(cwd)).reason).toContain(`no prebuilt add-on for linux-${process.arch} with glibc`);
});

test('an add-on that needs a newer glibc is compiled again', async () => {
  const project = newProject();
  writeFileSync(project.addon, readFileSync(project.addon, 'latin1').replace('GLIBC_2.17', 'GLIBC_9.99'), 'latin1');
  const { reason, cure } = await failureOfOpen(project.cwd);
  expect(reason).toContain('GLIBC_9.99');
  await expectCompileCommand(project, cure);
});

test('a package whose binaries were left behind is installed again', async () => {
  const { cwd, installed } = newProject();
  rmSync(join(installed, 'prebuilds'), { recursive: true });
  const { reason, cure } = await failureOfOpen(cwd);
  expect(reason).toContain(join(installed, 'prebuilds'));
  expect(cure).toContain('install qpair again');
});

test.each([
  ['empty', () => ''],
  ['turned into text', (bytes) => bytes.toString('base64')],
])('an add-on that is %s is installed again', async (_, damage) => {
  const { cwd, addon } = newProject();
  writeFileSync(addon, damage(readFileSync(addon)));
  const { reason, cure } = await failureOfOpen(cwd);
  expect(reason).toContain(addon);
  expect(cure).toContain('install qpair again');
});

test('a Node that forbids add-ons is told which flag does so', async () => {
  const { cure } = await failureOfOpen(newProject().cwd, { env: { NODE_OPTIONS: '--no-addons' } });
  expect(cure).toContain('without --no-addons');
});

test("Node's permission model is told which flag allows add-ons, and then the prebuild loads without /proc", async () => {
  const { cwd, addon } = newProject();
  renameSync(addon, join(dirname(addon), 'qpair.glibc.node'));
  const flags = [PERMISSION_MODEL, `--allow-fs-read=${ROOT}*`, '--input-type=module', '--eval', openAndReport('null:')];
  expect(failureIn(await runCommand(process.execPath, flags, { cwd })).cure).toContain('--allow-addons');
  const { stdout } = await runCommand(process.execPath, ['--allow-addons', ...flags], { cwd });
  expect(stdout).toBe('{"code":"opened"}\n');
});

test("Node's permission model is told to let the add-on be read", async () => {
  const { cwd, installed } = newProject();
  const readable = [join(installed, 'dist/*'), join(installed, 'package.json')].map(
    (path) => `--allow-fs-read=${path}`,
  );
  const source = openAndReport('null:').replace("'qpair'", JSON.stringify(join(installed, 'dist/index.js')));
  const flags = [PERMISSION_MODEL, '--allow-addons', ...readable, '--input-type=module', '--eval', source];
  expect(failureIn(await runCommand(process.execPath, flags, { cwd })).cure).toContain('--allow-fs-read');
});

test('a user who may not read the add-on is told so', async () => {
  const { cwd, addon } = newProject();
  chmodSync(addon, 0);
  const prefix = process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] : [];
  expect((await failureOfOpen(cwd, { prefix })).cure).toContain('let this user read');
});

test('a file system that is mounted noexec is named as the cause', async ({ skip }) => {
  const { cwd, installed } = newProject();
  const mount = 'mount --bind "$0" "$0" && mount -o remount,bind,noexec "$0" && exec "$@"';
  const prefix = ['unshare', '--mount', 'sh', '-c', mount, join(installed, 'prebuilds')];
  if ((await runCommand(prefix[0], [...prefix.slice(1), 'true'])).status !== 0) skip('this user cannot mount');
  expect((await failureOfOpen(cwd, { prefix })).cure).toContain('noexec');
});

test('a QPAIR_PREBUILD that holds no add-on is named', async () => {
  const { cwd } = newProject();
  const { reason, cure } = await failureOfOpen(cwd, { env: { QPAIR_PREBUILD: cwd } });
  expect(reason).toContain(cwd);
  expect(cure).toContain('unset QPAIR_PREBUILD');
});

test('a process that is out of descriptors is told so, and loads the add-on once it has some', async () => {
  const source = `
    import { closeSync, openSync } from 'node:fs';
    import { addon } from './node_modules/qpair/dist/base/addon.js';
    const held = [];
    let failure;
    try { for (;;) held.push(openSync('package.json')); } catch {}
    try { addon(); } catch ({ code, cure }) { failure = { code, cure }; }
    for (const fd of held) closeSync(fd);
    console.log(JSON.stringify({ ...failure, later: typeof addon().openNull }));`;
  const prefix = ['sh', '-c', 'ulimit -n 64 && exec "$@"', 'sh'];
  const { cwd, addon } = newProject();
  renameSync(addon, join(dirname(addon), 'qpair.glibc.node'));
  const failure = failureIn(await runScript(source, { cwd, prefix }));
  expect(failure).toMatchObject({ cure: expect.stringContaining('ulimit -n'), later: 'function' });
});
