// Large payloads are sent from where they lie, so their memory must not be reused before they have left.
import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { serve } from 'qpair';
import { expect, onTestFinished, test, vi } from 'vitest';
import { arenas } from '#lib/base/arena.js';
import { Mark } from '#lib/base/request.js';
import { checkBatching } from '#lib/fabrics/batching.js';
import { Cargo } from '#lib/fabrics/freights.js';
import { Link, Traffic } from '#lib/fabrics/link.js';
import { net } from '#lib/fabrics/sockets.js';
import { openForTest } from '../support/files.js';
import { StubDisk } from './targets.js';
import { C2H_DATA, dataOf, io, pdu, READ, RESPONSE, rawHost, startProxy, transfer } from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });

test('the stream is the same however little of each send the socket takes', () => {
  const arena = new (arenas().Arena)(1 << 20);
  onTestFinished(() => arena.close());
  const noise = randomBytes(65_536);
  const step = fc.record({ bytes: fc.constantFrom(0, 512, 8192, 20_480, 65_536), inArena: fc.boolean() });
  const property = fc.property(fc.array(step, { maxLength: 12 }), fc.nat(150_000), (steps, room) => {
    const taken = [];
    let left = room;
    const take = (bytes) => {
      const count = Math.min(bytes.length, left);
      left -= count;
      taken.push(Buffer.from(bytes.subarray(0, count)));
      return count;
    };
    const memory = Buffer.from(arena.view(0, 1 << 20, 0));
    const sockets = {
      watch() {},
      send: (_, a, start, end, b = a, from = 0, to = 0) =>
        take(Buffer.concat([a.subarray(start, end), b.subarray(from, to)])),
      sendParts(_, parts, count, buffers) {
        const part = (at) =>
          (parts[at] < 0 ? buffers[~parts[at]] : memory).subarray(parts[at + 1]).subarray(0, parts[at + 2]);
        return take(Buffer.concat(Array.from({ length: count }, (_, index) => part(3 * index))));
      },
    };
    const link = new Link(sockets, 1);
    link.batch(
      checkBatching({ name: 'pinof', dataBytes: 1 << 20, dataDegree: 99, sendEarly: true }, ''),
      new Traffic(),
    );
    const lanes = [[], []];
    for (const [id, { bytes, inArena }] of steps.entries()) {
      const data = memory.subarray(id << 16).subarray(0, bytes);
      data.set(noise.subarray(0, bytes).map((byte) => byte + id));
      if (bytes === 0) link.writer.begin(Cargo.response, RESPONSE);
      else link.writer.beginData(C2H_DATA, id, 0, bytes, 0);
      if (bytes > 0 && inArena) link.writer.putArena(arena.id, id << 16, bytes);
      else if (bytes > 0) link.writer.putBuffer(data);
      link.writer.finish(Mark.none);
      lanes[bytes === 0 ? 0 : 1].push(bytes === 0 ? pdu(RESPONSE) : transfer(C2H_DATA, { id }, { data }));
    }
    link.writer.freights.settle({ nowNs: 0 }, false, false);
    memory.fill(0);
    left = Infinity;
    link.resume();
    expect(Buffer.concat(taken).equals(Buffer.concat(lanes.flat()))).toBe(true);
  });
  fc.assert(property, { seed: 18, numRuns: 40 });
});

test('a real socket gets the parts in order, from buffers and from arenas', async () => {
  const sockets = new (net().Sockets)();
  const arena = new (arenas().Arena)(4096);
  onTestFinished(() => [sockets, arena].forEach((each) => void each.close()));
  Buffer.from(arena.view(0, 4096, 0)).write('arena', 100);
  const listener = sockets.listen('127.0.0.1', 0);
  const near = sockets.connect('127.0.0.1', sockets.local(listener).port);
  const far = await vi.waitUntil(() => sockets.accept(listener));
  const parts = Int32Array.of(~1, 1, 2, arena.id, 100, 5, ~0, 0, 1);
  expect(sockets.sendParts(near, parts, 3, [Buffer.from('>'), Buffer.from('x<<x')])).toBe(8);
  const got = Buffer.alloc(8);
  await vi.waitUntil(() => sockets.receive(far, got, 0, 8));
  expect(String(got)).toBe('<<arena>');
});

async function start(options) {
  const store = new StubDisk();
  const server = await serve(store, { port: 0, nqn: 'test', write: true, ...options });
  onTestFinished(() => server.close());
  return { store, server };
}

test("the target keeps a read's buffer while its freight waits, and frees it if the host goes", async () => {
  const { store, server } = await start({
    batching: { name: 'pinof', sendEarly: false, dataTimerNs: 1e9, dataDegree: 4 },
  });
  for (const index of [0, 1, 2]) store.bytes.fill(index + 1, index << 14, (index + 1) << 14);
  const queue = await rawHost(server.info);
  for (const id of [0, 1, 2]) {
    queue.socket.write(io(READ, id, id * 32, 16_384));
    await until(() => expect(store.log.length).toBe(id + 1));
  }
  for (const id of [0, 1]) {
    expect(new Set(dataOf(await queue.next()))).toEqual(new Set([id + 1]));
    await queue.next();
  }
  queue.socket.destroy();
  await server.close();
  expect(store.allocatedBytes).toBe(0);
});

test("the host sends a write's own bytes though the target fails it before they have left", async () => {
  const { store, server } = await start();
  const proxy = await startProxy(server.info);
  onTestFinished(() => proxy.close());
  const disk = await openForTest(`${proxy.target}?send-early=0&data-timer=1s&command-timer=0`, { write: true });
  // The answer to the R2T waits in its freight, and the refusal comes close behind the R2T.
  proxy.toHost = (bytes, to) => {
    proxy.toHost = () => {};
    to.write(bytes);
    setTimeout(() => to.write(pdu(RESPONSE, { 20: [2, bytes.readUInt16LE(8)], 22: [2, 0x4280 << 1] })), 20);
  };
  const buffer = disk.allocate(32_768).fill('A');
  await expect(disk.write(buffer, 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_NVME_WRITE_FAULT' });
  buffer.fill('X');
  void disk.read(Buffer.alloc(512), 65_536).catch(() => {});
  await until(() => expect(store.log).toContain('write 0'));
  expect(new Set(store.bytes.subarray(0, 32_768))).toEqual(new Set([0x41]));
  proxy.toHost = (bytes, to) => to.write(bytes);
  proxy.cutAll();
});
