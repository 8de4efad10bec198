// Several ways to one namespace. test/guest/tcp/failover.test.js has ANA and referrals, on Linux's target.
import { once } from 'node:events';
import net from 'node:net';
import fc from 'fast-check';
import { open, serve } from 'qpair';
import { expect, onTestFinished, test, vi } from 'vitest';
import { findAnaState } from '#lib/nvme/ana.js';
import { openForTest } from '../support/files.js';
import { StubDisk } from './targets.js';
import { startTunnel } from './tunnel.js';
import { COMMAND, pdu, RESPONSE, startProxy } from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const block = (letter) => Buffer.alloc(512, letter);
const portOf = ({ target }) => `127.0.0.1:${new URL(target).port}`;
const connect = (target, settings) => openForTest(`${target}?${settings}`, { write: true });

/** A target of its own for `store`, behind a relay. Two for one store are like two gateways to one volume. */
async function gateway(store, startRelay = startProxy) {
  const server = await serve(store, { port: 0, nqn: 'test', write: true });
  const relay = await startRelay(server.info);
  onTestFinished(() => {
    relay.close();
    return server.close();
  });
  return relay;
}

/** Answers each I/O command with a status, and passes none on. */
function refuseWith(proxy, status) {
  const ids = [];
  proxy.toTarget = (bytes, to) => {
    if (bytes[0] !== COMMAND) return;
    ids.push(bytes.readUInt16LE(10));
    // The target refuses the opcode, and that answer takes the status.
    to.write(bytes.fill(0x55, 8, 9));
  };
  proxy.toHost = (bytes, to) => to.write(pdu(RESPONSE, { 20: [2, bytes.readUInt16LE(20)], 22: [2, status << 1] }));
  return ids;
}

test.each([0x300, 0x301, 0x4302, 0x303, 0x360])(
  'moves to another path at the status %i, and needs no fence',
  async (status) => {
    const store = new StubDisk();
    const [first, second] = [await gateway(store), await gateway(store)];
    const disk = await connect(first.target, `paths=${portOf(second)}&keep-alive-timeout=1h`);
    const refused = refuseWith(first, status);
    expect(await Promise.all([disk.write(block('A'), 0), disk.write(block('B'), 512)])).toEqual([512, 512]);
    expect([refused.length, store.log]).toEqual([2, ['write 0', 'write 512']]);
    expect(disk.stats().engine).toMatchObject({ failovers: 1, fenceTimeouts: 0 });
  },
);

test('fails a request at a path error that says not to retry, and by name when no path ever serves', async () => {
  const proxy = await gateway(new StubDisk());
  const disk = await connect(proxy.target, 'reconnect-timeout=100ms');
  const refused = refuseWith(proxy, 0x4300);
  await expect(disk.read(block(0), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_NVME_PATH' });
  expect(refused.length).toBe(1);
  refuseWith(proxy, 0x302);
  await expect(disk.read(block(0), 0)).rejects.toMatchObject({
    code: 'ERR_QPAIR_NVME_PATH',
    message: expect.stringMatching(/no path served the namespace within .* 100 ms.*"inaccessible"/),
  });
});

test("takes no gateway's word for the end of another gateway's controller", async () => {
  const store = new StubDisk();
  const [first, second] = [await gateway(store, startTunnel), await gateway(store, startTunnel)];
  const disk = await connect(first.target, `paths=${portOf(second)}&keep-alive-timeout=1h`);
  const neighbour = await connect(second.target, 'keep-alive-timeout=1h');
  const stalled = first.stall();
  const written = disk.write(block('A'), 0);
  await until(() => expect(stalled.holds('AAAA')).toBe(true));
  let questions = 0;
  first.admits = () => ++questions < 0;
  stalled.cut();
  await disk.read(block(0), 512);
  const beside = neighbour.write(block('N'), 1024);
  await until(() => expect(questions).toBeGreaterThan(6));
  expect([store.log, disk.stats().engine.failovers]).toEqual([['read 512'], 1]);

  first.admits = () => true;
  await Promise.all([written, beside]);
  await disk.write(block('B'), 0);
  await stalled.deliver();
  expect(store.bytes.toString('latin1', 0, 1)).toBe('B');
});

test('opens through another path while its own port is silent, and says so', async () => {
  const silent = net.createServer((socket) => socket.resume().on('error', () => {}));
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => silent.close());
  const proxy = await gateway(new StubDisk());
  const target = `nvme+tcp://127.0.0.1:${silent.address().port}/test/1?paths=${portOf(proxy)}&keep-alive-timeout=1h`;
  const disk = await open(target);
  expect(disk.info.warnings).toEqual([expect.stringContaining(`so the disk uses ${portOf(proxy)}`)]);
  await disk.close();
});

test('passes over a path that leads to another drive', async () => {
  const [store, other] = [new StubDisk(), new StubDisk()];
  other.info.target = 'another';
  const [first, wrong, right] = [await gateway(store), await gateway(other), await gateway(store)];
  const disk = await connect(first.target, `paths=${portOf(wrong)},${portOf(right)}`);
  refuseWith(first, 0x302);
  await disk.write(block('A'), 0);
  expect([store.log, other.log]).toEqual([['write 0'], []]);
});

test("finds a namespace's state in an ANA log, whole or cut short", () => {
  const STATES = { 1: 'optimized', 2: 'non-optimized', 3: 'inaccessible', 4: 'persistent-loss', 15: 'change' };
  const group = fc.record({ state: fc.constantFrom(1, 2, 3, 4, 15), count: fc.nat(4) });
  const property = fc.property(fc.array(group, { maxLength: 6 }), fc.nat(60), (groups, cutDwords) => {
    const dwords = [7, 0, groups.length, 0];
    const listed = [];
    for (const [index, { state, count }] of groups.entries()) {
      dwords.push(index + 1, count, 9, 0, state, 0, 0, 0);
      for (let each = 0; each < count; each++) listed.push({ state, end: dwords.push(listed.length + 1) });
    }
    const kept = Math.max(4, dwords.length - cutDwords);
    const log = Buffer.from(Uint32Array.from(dwords.slice(0, kept)).buffer);
    const expected = [...listed.map(({ state, end }) => (end <= kept ? STATES[state] : undefined)), undefined];
    expect(expected.map((_, index) => findAnaState(log, index + 1))).toEqual(expected);
  });
  fc.assert(property, { seed: 18 });
});
