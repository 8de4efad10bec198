// Each test makes, in a copy of the source, the change that a contributor would, and sees what follows from it.
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { OP_NAMES } from '#lib/base/operations.js';
import { compilerArguments } from '../../scripts/addon.js';
import { ROOT, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

function copyOf(...paths) {
  const cwd = scratchDirectory();
  for (const path of ['package.json', 'tsconfig.json', ...paths]) {
    cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  }
  for (const path of ['node_modules', 'prebuilds']) symlinkSync(join(ROOT, path), join(cwd, path));
  const run = (command, ...args) => runCommand(command, args, { cwd });
  return {
    run,
    compile: (...flags) => run(join(ROOT, 'node_modules/.bin/tsc'), ...flags),
    write: (path, text) => writeFileSync(join(cwd, path), text),
    /** Puts `addition` after the one place where `anchor` stands. */
    add(path, anchor, addition) {
      const parts = readFileSync(join(cwd, path), 'utf8').split(anchor);
      expect(parts, `${anchor} in ${path}`).toHaveLength(2);
      writeFileSync(join(cwd, path), parts.join(anchor + addition));
    },
  };
}

const filesIn = (output, pattern) => [...new Set([...output.matchAll(pattern)].map(([, file]) => file))].sort();

test('a new operation fails to compile in each TypeScript file that must handle it', async () => {
  const copy = copyOf('lib');
  copy.add('lib/base/operations.ts', 'export const Op = {', ' novel: 99,');
  const { stdout } = await copy.compile('--noEmit');
  expect(filesIn(stdout, /^(\S+)\(\d+,\d+\): error/gm)).toEqual([
    'lib/backends/sim/index.ts',
    'lib/base/operations.ts',
    'lib/disk/checker.ts',
    'lib/disk/core.ts',
    'lib/drive-model/model.ts',
    'lib/fabrics/host/queue.ts',
    'lib/fabrics/target/command.ts',
    'lib/nvme/command.ts',
    'lib/workload/logs/iolog.ts',
    'lib/workload/results/logs.ts',
    'lib/workload/run/sender.ts',
  ]);
});

// A comparison with one operation compiles whatever others there are, and sends a new one down its `else`.
test('the library compares an operation only where it means that one alone', () => {
  const comparison = /[!=]== (?:Op\.\w+|READ|WRITE|FLUSH|TRIM)\b/g;
  const found = readdirSync(join(ROOT, 'lib'), { recursive: true })
    // The workload runner picks its own operations, so a new one never reaches it unasked.
    .filter((file) => file.endsWith('.ts') && !file.startsWith('workload/'))
    .flatMap((file) =>
      (readFileSync(join(ROOT, 'lib', file), 'utf8').match(comparison) ?? []).map((s) => `${file} ${s}`),
    );
  expect(found.sort()).toEqual([
    // Three shortcuts for reads, whose `else` is right for any operation.
    'disk/checker.ts === READ',
    'disk/queue.ts !== READ',
    'disk/queue.ts !== READ',
    // A controller may lack this one command.
    'fabrics/host/queue.ts === Op.trim',
  ]);
});

test('a new operation fails to compile in each C++ file that must handle it', async () => {
  const copy = copyOf('native');
  copy.add('native/queue/operations.h', 'enum class Op : uint32_t {', ' kNovel,');
  const sources = [
    'native/aio/context.cc',
    'native/file/file.cc',
    'native/file/file_queue.cc',
    'native/uring/rings.cc',
  ];
  const { stderr } = await copy.run('c++', '-fsyntax-only', ...compilerArguments(), ...sources);
  expect(filesIn(stderr, /^(\S+):\d+:\d+: error: .*kNovel/gm)).toEqual(
    ['native/nvme/command.h', 'native/queue/operations.h', ...sources].sort(),
  );
});

test('both languages number the operations alike', () => {
  const [, list] = /enum class Op : uint32_t \{(.*)\}/.exec(
    readFileSync(join(ROOT, 'native/queue/operations.h'), 'utf8'),
  );
  expect(list.split(',').map((name) => name.trim().replace(/^k(.)/, (_, first) => first.toLowerCase()))).toEqual(
    OP_NAMES,
  );
});

test('a new member of Backend fails to compile until a side core forwards it', async () => {
  const copy = copyOf('lib');
  copy.add('lib/backends/backend.ts', 'export interface Backend {', ' novel?(): void;');
  const { stdout } = await copy.compile('--noEmit');
  expect(filesIn(stdout, /^(\S+)\(\d+,\d+\): error/gm)).toEqual(['lib/disk/side-core/index.ts']);
});

test('a new kind of target is one file and one line', async () => {
  const copy = copyOf('lib');
  copy.write(
    'lib/backends/ram.ts',
    `import type { BackendOptions } from './backend.js';
     import { openBackend as openSim } from './sim/index.js';
     export const openBackend = (_: string, options: BackendOptions) => openSim('sim:latency=0,size=1m', options);`,
  );
  const line = "kind('ram://', 'ram', 'memory', () => import('./ram.js')),";
  copy.add('lib/backends/schemes.ts', 'const SCHEMES: readonly Scheme[] = [', line);
  expect(await copy.compile()).toMatchObject({ status: 0, stdout: '' });
  const qpair = async (...args) => {
    const { status, stdout, stderr } = await copy.run(
      process.execPath,
      'dist/cli/main.js',
      ...args,
      '--output-format=json',
    );
    expect(status, stderr).toBe(0);
    return JSON.parse(stdout);
  };
  const { jobs } = await qpair('bench', '--filename=ram://a:ram://b', '--rw=write');
  expect(jobs[0].qpair.targets.map(({ target }) => target)).toEqual(['ram://a', 'ram://b']);
  expect(jobs[0].write.io_bytes).toBe(2 << 20);
  expect((await copy.run(process.execPath, 'dist/cli/main.js', 'bench', '--help')).stdout).toContain('ram://');
  expect((await qpair('doctor', 'ram://a')).engines).toMatchObject([{ name: 'ram', works: true }]);
});

test('a new policy joins the conformance suite unasked', async () => {
  const copy = copyOf('lib', 'test/conformance', 'test/support', 'test/soak');
  copy.add('lib/policies/index.ts', 'export type PolicyName =', " 'novel' |");
  copy.add('lib/policies/index.ts', 'PolicyFactory> = {', ' novel: interrupt,');
  expect(await copy.compile()).toMatchObject({ status: 0, stdout: '' });
  // Without a configuration of its own, vitest would find the project's in a folder above.
  copy.write('vitest.config.js', 'export default {};');
  const { stdout, stderr } = await copy.run(join(ROOT, 'node_modules/.bin/vitest'), 'list', 'conformance/host');
  for (const backend of ['a file on io_uring', 'a file on threads', 'sim:', 'null:']) {
    expect(stdout, stderr).toContain(`${backend} under novel`);
  }
});
