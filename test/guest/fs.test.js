// Kernels differ in how they read at a descriptor's current position, and in what they read without waiting.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { mountNew } from './support/disks.js';
import { drive, run } from './support/system.js';
import { test } from './support/test.js';

const ORACLE = fileURLToPath(new URL('../fs/oracle.js', import.meta.url));

test('qpair/fs agrees with node:fs on XFS', { everyKernel: true }, async ({ after }) => {
  mountNew((await drive('small')).block, after, 'xfs');
  assert.equal(JSON.parse(run(process.execPath, ORACLE, '/mnt', '1', '6')).engine, 'io_uring');
});

test('qpair/fs reads what is not cached from the current position', { everyKernel: true }, async ({ after }) => {
  mountNew((await drive('small')).block, after);
  const fs = await import('qpair/fs');
  const bytes = randomBytes(1_500_000);
  writeFileSync('/mnt/large', bytes, { flush: true });
  writeFileSync('/mnt/small', bytes.subarray(0, 6000), { flush: true });
  for (const flag of ['r', 'r+']) {
    const handle = await fs.open('/mnt/large', flag);
    writeFileSync('/proc/sys/vm/drop_caches', '1');
    const { buffer } = await handle.read(Buffer.alloc(700_001));
    assert.ok(Buffer.concat([buffer, await handle.readFile()]).equals(bytes), flag);
    await handle.close();
    assert.ok((await fs.readFile('/mnt/small', { flag })).equals(bytes.subarray(0, 6000)), flag);
  }
});
