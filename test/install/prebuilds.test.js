import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { UserProject } from './project.js';
import { arm64MuslBun, glibcNode, x64MuslNode } from './systems.js';

let project;
let enginesHere;

beforeAll(async () => {
  project = await UserProject.withQpair();
  ({ engines: enginesHere } = await project.exercise());
});

test('the tarball has the four prebuilds, and no add-on that was built for this machine alone', async () => {
  const { stdout } = await project.succeed(['find', 'node_modules/qpair', '-name', '*.node', '-printf', '%P\n']);
  expect(stdout.trim().split('\n').sort()).toEqual([
    'prebuilds/linux-arm64/qpair.glibc.node',
    'prebuilds/linux-arm64/qpair.musl.node',
    'prebuilds/linux-x64/qpair.glibc.node',
    'prebuilds/linux-x64/qpair.musl.node',
  ]);
});

test.each([
  ['x64', 'glibc', glibcNode],
  ['x64', 'musl', x64MuslNode],
  ['arm64', 'glibc', glibcNode],
])('a Node for %s and %s loads its own prebuild, and does I/O', async (arch, libc, node) => {
  expect(await project.exercise(node(arch), '--loopback')).toEqual({
    addon: `prebuilds/linux-${arch}/qpair.${libc}.node`,
    // qemu-user has neither io_uring nor Linux AIO.
    engines: arch === 'x64' ? enginesHere : ['threads'],
    glibc: libc === 'glibc' ? '2.28' : undefined,
  });
});

test('the prebuild for arm64 and musl loads, extends a file, throws and computes CRC-32C', async () => {
  const script = fileURLToPath(new URL('bare-addon.js', import.meta.url));
  const addon = project.path('node_modules/qpair/prebuilds/linux-arm64/qpair.musl.node');
  expect((await project.succeed([...arm64MuslBun(), script, addon])).stdout).toBe('e3069283\n');
});

describe.each([
  ['x64', 'glibc'],
  ['x64', 'musl'],
  ['arm64', 'glibc'],
  ['arm64', 'musl'],
])('the prebuild for %s and %s', (arch, libc) => {
  const addon = `prebuilds/linux-${arch}/qpair.${libc}.node`;
  const readelf = async (flag) =>
    (await project.succeed(['readelf', '--wide', flag, `node_modules/qpair/${addon}`])).stdout;
  const found = (text, pattern) => [...text.matchAll(pattern)].map(([, name]) => name);

  test('needs no library but the C library, and stays loaded', async () => {
    const dynamic = await readelf('--dynamic');
    const needed = found(dynamic, /\(NEEDED\).*\[(.*)\]/g);
    expect(needed).toContain(libc === 'glibc' ? 'libc.so.6' : 'libc.so');
    expect(needed.filter((name) => !/^(lib(c|m|dl|pthread)\.so|ld-linux)/.test(name))).toEqual([]);
    expect(dynamic).toContain('NODELETE');
  });

  test("exports only its entry points, and uses the C library's memcpy and memset", async () => {
    const symbols = await readelf('--dyn-syms');
    expect(found(symbols, /(?:GLOBAL|WEAK) +\w+ +\d+ (\w+)/g).sort()).toEqual([
      'napi_register_module_v1',
      'node_api_module_get_api_version_v1',
    ]);
    expect(found(symbols, / UND (\w+)/g)).toEqual(expect.arrayContaining(['memcpy', 'memset']));
  });

  if (libc === 'glibc') {
    test('asks for no symbol version after 2.28', async () => {
      const minors = found(await readelf('--version-info'), /Name: GLIBC_2\.(\d+)/g).map(Number);
      expect(minors).toContain(17);
      expect(Math.max(...minors)).toBeLessThanOrEqual(28);
    });
  }
});
