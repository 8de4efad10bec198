// Which target may vouch for the end of a lost controller, and what a disk does between its requests.
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from 'qpair';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openForTest } from '../support/files.js';
import { StubDisk } from './targets.js';
import { startTunnel } from './tunnel.js';
import { C2H_DATA, dataOf, RESPONSE, startProxy, statusOf } from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const block = (letter) => Buffer.alloc(512, letter);
const portOf = ({ target }) => Number(new URL(target).port);
const NO_TIMEOUT = 'keep-alive-timeout=1h';
const connect = (relay, settings, options) =>
  openForTest(`${relay.target}?paths=none&${settings}`, { write: true, ...options });

/** A target of its own for `store`, which says that it has several ports. */
async function gateway(store, serial = 'same') {
  const server = await serve(store, { port: 0, nqn: 'test', write: true });
  const proxy = await startProxy(server.info);
  const tunnel = await startTunnel({ port: portOf(proxy), nqn: 'test' });
  const site = Object.assign(tunnel, { server, proxy, claimsEveryController: false });
  proxy.setupToHost = (bytes, to) => {
    if (bytes[0] === C2H_DATA && bytes.includes('qpair')) dataOf(bytes).fill(1, 76, 77).write(serial.padEnd(20), 4);
    // The refusal of a probe then blames the queue's id, as it does for a controller that exists.
    if (bytes[0] === RESPONSE && statusOf(bytes) === 0x182 && site.claimsEveryController) bytes.writeUInt32LE(42, 8);
    to.write(bytes);
  };
  onTestFinished(() => {
    tunnel.close();
    proxy.close();
    return server.close();
  });
  return site;
}

/** Leaves a write of A in the way to a gateway, and resets the host's connections. */
async function strand(site, disk) {
  const stalled = site.stall();
  const outcome = disk.write(block('A'), 0).catch(({ code }) => code);
  await until(() => expect(stalled.holds('AAAA')).toBe(true));
  stalled.cut();
  return { outcome };
}

/** Makes reads until the fence has had time to ask its question, if it were going to. */
async function expectHeld(disk, store) {
  for (let read = 0; read < 40; read++) await disk.read(block(0), 512);
  expect(store.log.filter((entry) => entry.includes('write'))).toEqual([]);
}

test("a gateway that has other hosts' controllers under the same ids is no peer", async () => {
  const store = new StubDisk();
  const [first, second] = [await gateway(store), await gateway(store)];
  second.claimsEveryController = true;
  const disk = await connect(first, `${NO_TIMEOUT}&paths=127.0.0.1:${portOf(second)}`);
  second.claimsEveryController = false;
  first.admits = () => false;
  const { outcome } = await strand(first, disk);
  await expectHeld(disk, store);
  first.admits = () => true;
  expect(await outcome).toBe(512);
});

test('another machine that takes over the address proves nothing', async () => {
  const store = new StubDisk();
  const [first, second] = [await gateway(store, 'one'), await gateway(store, 'two')];
  const floating = await startProxy({ address: '127.0.0.1', port: portOf(first), nqn: 'test' });
  onTestFinished(() => floating.close());
  const disk = await connect(floating, NO_TIMEOUT);
  floating.port = portOf(second);
  const { outcome } = await strand(first, disk);
  await expectHeld(disk, store);
  floating.port = portOf(first);
  floating.cutAll();
  expect(await outcome).toBe(512);
});

test("a write that failed on a side core holds back the writes of the process's other disks", async () => {
  const store = new StubDisk();
  const site = await gateway(store);
  const policy = { name: 'cinterrupts', sideCore: true };
  const other = await connect(site, NO_TIMEOUT);
  const failing = await connect(site, `${NO_TIMEOUT}&reconnect-timeout=0`, { policy });
  const stalled = site.stall((index) => index >= 2);
  const outcome = failing.write(block('A'), 0).catch(({ code }) => code);
  await until(() => expect(stalled.holds('AAAA')).toBe(true));
  stalled.cut();
  expect(await outcome).toBe('ERR_QPAIR_DISCONNECTED');
  await other.write(block('B'), 0);
  await stalled.deliver();
  expect(store.bytes.toString('latin1', 0, 1)).toBe('B');
});

test('a write to a gateway that went while the disk was idle needs no fence', async () => {
  const store = new StubDisk();
  const [first, second] = [await gateway(store), await gateway(store)];
  const disk = await connect(first, `${NO_TIMEOUT}&paths=127.0.0.1:${portOf(second)}`);
  first.close();
  await until(() => expect(first.server.stats().connections).toBe(0));
  await sleep(20);
  expect(await disk.write(block('A'), 0)).toBe(512);
});

test('time behind the fence does not count towards reconnect-timeout', async () => {
  const store = new StubDisk();
  const [first, second] = [await gateway(store), await gateway(store)];
  const disk = await connect(first, `${NO_TIMEOUT}&reconnect-timeout=2s&paths=127.0.0.1:${portOf(second)}`);
  first.admits = () => false;
  const { outcome } = await strand(first, disk);
  await disk.read(block(0), 512);
  await sleep(2100);
  second.proxy.cutAll();
  await until(() => expect(disk.stats().engine.reconnects).toBe(2));
  first.admits = () => true;
  expect(await outcome).toBe(512);
});

test('an idle disk finishes connecting its urgent queue', async () => {
  const site = await gateway(new StubDisk());
  const disk = await connect(site, '');
  await Promise.all(['none', 'urgent'].map((annotation) => disk.read(block(0), 0, { annotation })));
  await until(() => expect(disk.stats().engine.urgentQueues).toBe(1));
});

test('does not spin on a controller that ends while a silent port is awaited', async () => {
  const silent = net.createServer((socket) => socket.resume().on('error', () => {}));
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => silent.close());
  const site = await gateway(new StubDisk());
  const disk = await openForTest(`${site.target}?paths=127.0.0.1:${silent.address().port}`);
  site.proxy.cutAll();
  await until(() => expect(site.server.stats().connections).toBe(0));
  const read = disk.read(block(0), 0);
  await until(() => expect(site.server.stats().connections).toBeGreaterThan(0));
  await sleep(100);
  site.proxy.cutAll();
  await read;
  // It wakes every 20 ms while it connects, and for each answer.
  expect(disk.stats().wakeups).toBeLessThan(1500);
});
