// Our host against Linux's target.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { discover, open } from 'qpair';
import { conformanceCases } from '../../conformance/cases.js';
import { test } from '../support/test.js';
import { NQN, startNvmet } from './nvmet.js';

for (const batching of ['none', 'i10', 'pinof']) {
  for (const digest of [0, 1]) {
    test(`conforms on nvmet with batching ${batching} and digest ${digest}`, async ({ after }) => {
      // A lost connection would be hidden by a new one, so none is allowed.
      const target = `${startNvmet(after).target}?batching=${batching}&digest=${digest}&reconnect-timeout=0`;
      for (const { run: runCase } of conformanceCases) await runCase({ target, options: {}, runs: 1 });
    });
  }
}

test('discovers nvmet over IPv6, and writes and trims with small capsules', async ({ after }) => {
  const { base, target, path } = startNvmet(after, { family: 'ipv6', address: '::1', capsuleBytes: 4096 });
  assert.deepEqual(await discover(base), [{ nqn: NQN, address: '::1', port: 4420, namespaces: [1], target }]);
  await assert.rejects(open(`${base}/wrong/1`), { code: 'ERR_QPAIR_NO_SUBSYSTEM', message: new RegExp(NQN) });
  const disk = await open(`${base}?digest=1&reconnect-timeout=0`, { write: true });
  const data = randomBytes(8192);
  await disk.write(data, 0, { durable: true });
  await disk.trim(4096, 4096);
  await disk.close();
  assert.deepEqual(fs.readFileSync(path).subarray(0, 8192), data.fill(0, 4096));
});

test('keeps nvmet alive while blocked, and reconnects to it', { everyKernel: true }, async ({ after }) => {
  const { target, plug, unplug } = startNvmet(after);
  const disk = await open(`${target}?keep-alive-timeout=2s&digest=1`, { write: true });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000);
  const [data, back] = [randomBytes(65_536), Buffer.alloc(65_536)];
  disk.writeSync(data, 0);
  assert.equal(disk.stats().engine.reconnects, 0);
  unplug();
  setTimeout(plug, 100);
  await disk.read(back, 0);
  assert.deepEqual([back, disk.stats().engine.reconnects], [data, 1]);
  await disk.close();
});
