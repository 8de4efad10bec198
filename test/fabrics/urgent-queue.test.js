// Urgent requests get a connection of their own once they have had to share one.
import { serve } from 'qpair';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openForTest } from '../support/files.js';
import { StubDisk } from './targets.js';
import { startTunnel } from './tunnel.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const URGENT = { annotation: 'urgent' };
const block = (letter) => Buffer.alloc(512, letter);

async function start(settings, options) {
  const store = new StubDisk();
  const server = await serve(store, { port: 0, nqn: 'test', write: true, ...options });
  const tunnel = await startTunnel(server.info);
  onTestFinished(() => {
    tunnel.close();
    return server.close();
  });
  const disk = await openForTest(`${tunnel.target}?${settings}`, { write: true });
  const mix = () => Promise.all([disk.write(Buffer.alloc(65_536), 65_536), disk.read(block(0), 0, URGENT)]);
  return { store, server, tunnel, disk, mix };
}

/** Mixes requests until the urgent connection is up. */
const joined = ({ disk, mix }) => until(() => mix().then(() => expect(disk.stats().engine.urgentQueues).toBe(1)));

test('an urgent read passes writes that are stuck in the main connection', async () => {
  const site = await start('');
  const { disk, tunnel, server } = site;
  await joined(site);
  expect(server.stats().connections).toBe(3);
  const main = tunnel.stall((index) => index === 1);
  const written = disk.write(block('A'), 0);
  await until(() => expect(main.holds('AAAA')).toBe(true));
  expect(await disk.read(block(0), 0, URGENT)).toBe(512);
  await main.deliver();
  expect(await written).toBe(512);
});

test('a main connection that is silent counts as lost, however busy the urgent one is', async () => {
  const site = await start('io-timeout=300ms&reconnect-timeout=0');
  await joined(site);
  site.tunnel.stall((index) => index === 1);
  let outcome;
  site.disk.read(block(0), 0).catch((error) => (outcome = error));
  while (outcome === undefined) await site.disk.read(block(0), 0, URGENT).catch(() => {});
  expect(outcome.message).toMatch(/answered no request/);
});

test('an urgent write that was lost on its own connection undoes no later one', async () => {
  const site = await start('keep-alive-timeout=1h');
  const { disk, tunnel, store } = site;
  await joined(site);
  const stalled = tunnel.stall();
  const requests = [disk.read(block(0), 512), disk.write(block('A'), 0, URGENT)];
  await until(() => expect(stalled.holds('AAAA')).toBe(true));
  stalled.cut();
  await Promise.all(requests);
  await disk.write(block('B'), 0);
  await stalled.deliver();
  expect(store.bytes.toString('latin1', 0, 1)).toBe('B');
});

test.each([
  ['the setting says so', 'urgent-queue=0', {}, 0],
  ['the target has no connection to spare', '', { maxConnections: 2 }, 1],
])('urgent requests share the connection when %s', async (_, settings, options, refusals) => {
  const { disk, server, mix } = await start(settings, options);
  await until(() => mix().then(() => expect(server.stats().warnings).toBe(refusals)));
  for (let round = 0; round < 30; round++) await mix();
  expect(server.stats()).toMatchObject({ connections: 2, warnings: refusals });
  expect(disk.stats().engine).toMatchObject({ urgentQueues: 0, reconnects: 0 });
});
