import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'qpair';
import { describe, expect, test } from 'vitest';
import { rwFlagsFor } from '#lib/backends/file/rw-flags.js';
import { Mark } from '#lib/base/request.js';
import { scratchDirectory } from '../support/scratch.js';

const PATCH_SIGN = '/sys/module/nvme/parameters/empathetic';
const directory = scratchDirectory();
const path = join(directory, 'data.bin');
writeFileSync(path, Buffer.alloc(65536, 1));

test("an unmarked request carries both bits, as the paper's kernel asks", () => {
  const flags = [Mark.urgent, Mark.barrier, Mark.none].map((mark) => rwFlagsFor(mark, { urgent: 0x20, barrier: 0x40 }));
  expect(flags).toEqual([0x20, 0x40, 0x60]);
});

test.each([
  [{ urgent: 0x20 }, /barrier: undefined/],
  [{ urgent: 0x20, barrier: 0x20 }, /two different bits/],
  [{ urgent: 0x60, barrier: 0x80 }, /is 96, which is several bits/],
  [{ urgent: 0x10, barrier: 0x40 }, /urgent of rwFlags is 16/],
])('the bits %o are refused', async (rwFlags, message) => {
  await expect(open(path, { rwFlags })).rejects.toThrow(message);
});

describe('at the system-call boundary', () => {
  /**
   * The flags of the system call for an urgent, a barrier and an unmarked read, of which a pread has none. It only reads,
   * as the bits mean more here.
   */
  function flagsSent(skip, options, prelude = '') {
    if (spawnSync('strace', ['-o', '/dev/null', 'true']).status !== 0) skip('strace is missing or may not trace');
    const source = `${prelude}
      const disk = await (await import('qpair')).open(${JSON.stringify(path)}, ${JSON.stringify(options)});
      for (const annotation of ['urgent', 'barrier', 'none']) {
        await disk.read(disk.allocate(4096), 4096, { annotation }).catch(() => {});
      }
      await disk.close();`;
    const log = join(directory, 'strace.log');
    const trace = ['-f', '-o', log, '-P', path, '-e', 'trace=preadv2,pread64', '-e', 'raw=preadv2,pread64'];
    const child = spawnSync('strace', [...trace, process.execPath, '--input-type=module', '-e', source]);
    expect([child.status, String(child.stderr)]).toEqual([0, '']);
    return [...readFileSync(log, 'utf8').matchAll(/pread(?:v2|64)\((?:\w+, ){3}0x1000(?:, \w+, (\w+))?/g)].map((call) =>
      Number(call[1] ?? 0),
    );
  }
  const threads = { engine: 'threads', policy: 'cinterrupts' };

  test('a stock kernel gets neither bit', ({ skip }) => {
    if (existsSync(PATCH_SIGN)) skip('this kernel has the patch');
    expect(flagsSent(skip, threads)).toEqual([0, 0, 0]);
  });

  test.for([false, true])("the user's bits are sent (side core: %s)", (sideCore, { skip }) => {
    const options = { policy: { name: 'cinterrupts', sideCore }, rwFlags: { urgent: 0x10000, barrier: 0x20000 } };
    expect(flagsSent(skip, options)).toEqual([0x10000, 0x20000, 0x30000]);
  });

  test("a kernel that shows the patch gets the paper's bits", ({ skip }) => {
    const pretend = `
      import fs from 'node:fs';
      import { syncBuiltinESMExports } from 'node:module';
      const exists = fs.existsSync;
      fs.existsSync = (path) => path === '${PATCH_SIGN}' || exists(path);
      syncBuiltinESMExports();`;
    expect(flagsSent(skip, threads, pretend)).toEqual([0x20, 0x40, 0x60]);
  });
});
