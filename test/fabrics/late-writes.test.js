// A write that was sent on a lost connection must never land after a later one.
import { setTimeout as sleep } from 'node:timers/promises';
import { open, serve } from 'qpair';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openForTest } from '../support/files.js';
import { StubDisk } from './targets.js';
import { startTunnel } from './tunnel.js';
import { command, FLUSH, io, RawQueue, READ, rawAdmin, rawHost, statusOf, WRITE } from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const block = (letter) => Buffer.alloc(512, letter);
/** A test with this setting ends only if the host has proof that the old controller has ended. */
const NO_TIMEOUT = 'keep-alive-timeout=1h';

async function start(options) {
  const store = new StubDisk();
  const warnings = [];
  const onWarning = (text) => warnings.push(text);
  const server = await serve(store, { port: 0, nqn: 'test', write: true, onWarning, ...options });
  const tunnel = await startTunnel(server.info);
  onTestFinished(() => {
    tunnel.close();
    return server.close();
  });
  const connect = (settings) => openForTest(`${tunnel.target}?${settings}`, { write: true });
  return { store, server, tunnel, warnings, connect, stored: () => store.bytes.toString('latin1', 0, 1) };
}

/** Leaves a write of A in the tunnel, and resets the host's connections. */
async function strand(tunnel, disk, options) {
  const stalled = tunnel.stall();
  const outcome = disk.write(block('A'), 0, options).catch(({ code }) => code);
  await until(() => expect(stalled.holds('AAAA')).toBe(true));
  stalled.cut();
  return { outcome, deliver: stalled.deliver };
}

/** Makes the disk keep the first write that it is given, until the returned function is called. */
function delayFirstWrite(store) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  store.write = async (...args) => {
    delete store.write;
    store.log.push('delayed');
    await released;
    return store.write(...args);
  };
  onTestFinished(() => release());
  return release;
}

describe('the host', () => {
  test('has our target end the old controller before it sends a write again', async () => {
    const { tunnel, connect, stored, warnings } = await start();
    const disk = await connect(NO_TIMEOUT);
    const { outcome, deliver } = await strand(tunnel, disk);
    expect(await outcome).toBe(512);
    await disk.write(block('B'), 0);
    await deliver();
    expect([stored(), warnings]).toEqual(['B', []]);
  });

  test('does the same for a trim', async () => {
    const { tunnel, connect, store } = await start();
    const disk = await connect(NO_TIMEOUT);
    const stalled = tunnel.stall();
    const trimmed = disk.trim(0, 512);
    await until(() => expect(stalled.holds('\x09\x40')).toBe(true));
    stalled.cut();
    await trimmed;
    await disk.write(block('B'), 0);
    await stalled.deliver();
    expect(store.log).toEqual(['trim 0 512', 'write 0']);
  });

  test('without proof, reads at once and writes only after the keep-alive timeout', async () => {
    const { tunnel, connect, store, stored } = await start();
    const disk = await connect('keep-alive-timeout=1500ms&io-timeout=1s&reconnect-timeout=2s');
    // The new controller's two connections get through, and the question about the old one does not.
    tunnel.admits = (count) => count < 4;
    const { outcome, deliver } = await strand(tunnel, disk);
    const cutMs = performance.now();
    await disk.read(block(0), 512);
    expect(store.log).toEqual(['read 512']);
    expect(await outcome).toBe(512);
    expect(performance.now() - cutMs).toBeGreaterThan(1500);
    await disk.write(block('B'), 0);
    await deliver();
    expect([stored(), disk.stats().engine]).toMatchObject(['B', { reconnects: 1, fenceTimeouts: 1 }]);
  });

  test('does not wait if the lost connection had only reads', async () => {
    const { tunnel, connect } = await start();
    const disk = await connect(NO_TIMEOUT);
    tunnel.admits = (count) => count < 4;
    const stalled = tunnel.stall();
    const read = disk.read(block(0), 0);
    await until(() => expect(stalled.holds('\x02\x40')).toBe(true));
    stalled.cut();
    await read;
    expect(await disk.write(block('B'), 0)).toBe(512);
  });

  test.each([
    ['the same disk', (disk) => disk],
    ['a disk that was opened after it closed', (disk, reopen) => disk.close().then(reopen)],
    ['a disk that was opened beside it', (_, reopen) => reopen()],
    ['a disk that was open already', (_, __, earlier) => earlier],
  ])('after a write has failed by reconnect-timeout, guards the writes of %s', async (_, successor) => {
    const { tunnel, connect, stored } = await start();
    const earlier = await connect(NO_TIMEOUT);
    const disk = await connect(`${NO_TIMEOUT}&reconnect-timeout=300ms`);
    tunnel.admits = () => false;
    const { outcome, deliver } = await strand(tunnel, disk);
    expect(await outcome).toBe('ERR_QPAIR_DISCONNECTED');
    const restore = () => (tunnel.admits = () => true);
    const next = await successor(disk, () => restore() && connect(NO_TIMEOUT), earlier);
    restore();
    await until(() => next.write(block('B'), 0));
    await deliver();
    expect(stored()).toBe('B');
  });

  test('has the old controller ended as it closes, for a successor that knows nothing of it', async () => {
    const { tunnel, server, stored } = await start();
    const disk = await open(`${tunnel.target}?${NO_TIMEOUT}&reconnect-timeout=0`, { write: true });
    const { outcome, deliver } = await strand(tunnel, disk);
    expect(await outcome).toBe('ERR_QPAIR_DISCONNECTED');
    await disk.close();
    await (await rawHost(server.info)).ask(io(WRITE, 1, 0, 512, { data: block('B') }));
    await deliver();
    expect(stored()).toBe('B');
  });

  test.each(['before', 'after'])('keeps an aborted write ahead of one made %s it is sent again', async (when) => {
    const { tunnel, connect, store, stored } = await start();
    const disk = await connect(NO_TIMEOUT);
    const release = delayFirstWrite(store);
    const aborter = new AbortController();
    const { outcome } = await strand(tunnel, disk, { signal: aborter.signal });
    aborter.abort();
    expect(await outcome).toBe('ERR_QPAIR_ABORTED');
    const resent = () => until(() => expect(store.log).toContain('delayed'));
    if (when === 'after') await resent();
    const second = disk.write(block('B'), 0);
    await resent();
    await disk.read(block(0), 512);
    await Promise.race([second, sleep(50)]);
    release();
    await disk.flush();
    expect(stored()).toBe('B');
  });
});

describe('the target', () => {
  /** A write of A that the disk keeps, from a host that has gone. */
  async function orphan({ store, server }) {
    const old = await rawHost(server.info);
    const release = delayFirstWrite(store);
    old.socket.write(io(WRITE, 1, 0, 512, { data: block('A') }));
    await until(() => expect(store.log).toEqual(['delayed']));
    old.socket.destroy();
    await until(() => expect(server.stats().connections).toBe(0));
    return release;
  }

  test.each([1, 2])('answers reads of host %i, and holds its writes, behind a write of host 1', async (hostId) => {
    const site = await start();
    const release = await orphan(site);
    const queue = await rawHost(site.server.info, { hostId });
    queue.socket.write(io(WRITE, 2, 0, 512, { data: block('B') }));
    await queue.ask(io(READ, 3, 1, 512));
    expect([(await queue.next()).readUInt16LE(20), site.store.log]).toEqual([3, ['delayed', 'read 512']]);
    release();
    expect([statusOf(await queue.next()), site.stored()]).toEqual([0, 'B']);
  });

  test('forgets a held write whose own connection closes', async () => {
    const site = await start();
    const release = await orphan(site);
    const queue = await rawHost(site.server.info);
    queue.socket.write(io(WRITE, 2, 0, 512, { data: block('B') }));
    await queue.ask(command({ opcode: 0x55 }));
    queue.socket.destroy();
    await until(() => expect(site.server.stats().connections).toBe(0));
    release();
    await site.server.close();
    expect([site.stored(), site.store.allocatedBytes]).toEqual(['A', 0]);
  });

  test('ends a controller that sends I/O and no keep-alive', async () => {
    const { server, warnings } = await start();
    const queue = await rawHost(server.info, { keepAliveMs: 700 });
    const endMs = performance.now() + 10_000;
    while (performance.now() < endMs && (await queue.ask(command({ opcode: FLUSH })))) await sleep(20);
    expect(warnings).toEqual([expect.stringMatching(/no keep-alive for 700 ms/)]);
  });

  test('keeps a controller that has no keep-alive timeout for as long as it sends I/O', async () => {
    const { server, warnings } = await start({ idleTimeoutMs: 700 });
    const queue = await rawHost(server.info, { keepAliveMs: 0 });
    const endMs = performance.now() + 1200;
    while (performance.now() < endMs && (await queue.ask(command({ opcode: FLUSH })))) await sleep(20);
    expect(warnings).toEqual([]);
  });

  test("does not let a host end another's controller", async () => {
    const { server } = await start();
    const { admin, controller } = await rawAdmin(server.info);
    await new RawQueue(server.info).connect({ nqn: 'test', queue: 0xffff, controller, hostId: 2 });
    expect(statusOf(await admin.ask(command({ opcode: 0x18 })))).toBe(0);
  });
});
