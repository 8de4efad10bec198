// On Linux's target too, a write that was sent on a lost connection must never land after a later one.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { open } from 'qpair';
import { startTunnel } from '../../fabrics/tunnel.js';
import { until } from '../support/system.js';
import { test } from '../support/test.js';
import { NQN, startNvmet } from './nvmet.js';

const block = (letter) => Buffer.alloc(4096, letter);

/** Leaves a write of A in a tunnel to nvmet, and resets the host's connections. */
async function strand(after, keepAliveTimeout) {
  const { path } = startNvmet(after);
  const tunnel = await startTunnel({ port: 4420, nqn: NQN });
  after(() => tunnel.close());
  const disk = await open(`${tunnel.target}?keep-alive-timeout=${keepAliveTimeout}`, { write: true });
  after(() => disk.close());
  const stalled = tunnel.stall();
  const written = disk.write(block('A'), 0, { durable: true });
  await until('the write to be in the tunnel', () => stalled.holds('AAAA'));
  stalled.cut();
  return { disk, stalled, written, stored: () => fs.readFileSync(path).toString('latin1', 0, 1) };
}

test('a write that comes late to nvmet undoes no later one', async ({ after }) => {
  const { disk, stalled, written, stored } = await strand(after, '2s');
  await written;
  await disk.write(block('B'), 0, { durable: true });
  await stalled.deliver();
  assert.equal(stored(), 'B');
});

// The keep-alive timeout outlasts the test, which so ends only if the host understands what nvmet says.
test('reads from nvmet at once, and writes once it has ended the old controller', { everyKernel: true }, async ({
  after,
}) => {
  const { disk, stalled, written, stored } = await strand(after, '1h');
  const back = block('?');
  await disk.read(back, 0);
  await until('nvmet to be asked twice', () => stalled.laterConnections() > 4);
  assert.deepEqual([back, stored()], [block(0), '\0']);
  stalled.drop();
  await written;
  assert.deepEqual([stored(), disk.stats().engine.fenceTimeouts], ['A', 0]);
});
