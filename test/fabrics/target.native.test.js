import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { nowNs } from '#lib/base/system.js';
import { checkServeOptions } from '#lib/fabrics/target/options.js';
import { serve } from '#lib/fabrics/target/server.js';
import { SmartCounts } from '#lib/fabrics/target/smart.js';
import { StubDisk, ZeroingDisk } from './targets.js';
import {
  C2H_DATA,
  C2H_TERM,
  command,
  DSM,
  dataOf,
  FLUSH,
  H2C_DATA,
  ICREQ,
  io,
  pdu,
  R2T,
  RawQueue,
  READ,
  RESPONSE,
  rawAdmin,
  rawHost,
  statusOf,
  transfer,
  WRITE,
  WRITE_ZEROES,
} from './wire.js';

const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 });

const zeroes = (id, block, blocks, fua = false) =>
  command({ opcode: WRITE_ZEROES, id, dwords: [block, 0, blocks - 1 + (fua ? 2 ** 30 : 0)] });

async function start(options, disk = new ZeroingDisk()) {
  const warnings = [];
  const server = await serve(disk, {
    port: 0,
    nqn: 'test',
    write: true,
    onWarning: (w) => warnings.push(w),
    ...options,
  });
  onTestFinished(() => server.close());
  return { disk, server, info: server.info, warnings };
}

/** A refused command is answered without the disk, so its answer shows that all before it have been taken. */
async function expectNoAnswerYet(queue) {
  const answer = await queue.ask(command({ opcode: 0x55, id: 999 }));
  expect([answer[0], answer.readUInt16LE(20), queue.received]).toEqual([RESPONSE, 999, []]);
}

async function expectServing(queue) {
  expect(statusOf(await queue.ask(command({ opcode: FLUSH })))).toBe(0);
}

describe('acknowledgement', () => {
  const data = randomBytes(512);
  test.each([
    ['write 1024', io(WRITE, 0xf00d, 2, 512, { data })],
    ['durable write 1024', io(WRITE, 0xf00d, 2, 512, { data, fua: true })],
    ['flush', command({ opcode: FLUSH, id: 0xf00d })],
    ['zeroing of 4193280 at 1024', zeroes(0xf00d, 2, 8190)],
    ['durable zeroing of 512 at 1024', zeroes(0xf00d, 2, 1, true)],
  ])('comes only when the disk has done the %s', async (call, bytes) => {
    const { disk, info } = await start();
    const queue = await rawHost(info);
    const release = disk.hold();
    queue.socket.write(bytes);
    await expectNoAnswerYet(queue);
    expect(disk.log).toEqual([call]);
    release();
    const response = await queue.next();
    expect([response.readUInt16LE(20), statusOf(response)]).toEqual([0xf00d, 0]);
  });

  test.each([
    ['ENOSPC', 0x81],
    ['EIO', 0x280],
  ])('reports %s from the disk', async (code, status) => {
    const { disk, info } = await start();
    disk.write = () => Promise.reject(Object.assign(new Error(code), { code }));
    expect(statusOf(await (await rawHost(info)).ask(io(WRITE, 1, 0, 512, { data })))).toBe(status);
  });

  test('fails a short read, whose buffer may hold the data of another host', async () => {
    const { disk, info } = await start();
    disk.bytes = disk.bytes.subarray(0, 512);
    expect(statusOf(await (await rawHost(info)).ask(io(READ, 1, 0, 1024)))).toBe(0x281);
  });
});

test('takes a write in pieces after its R2T, and answers a read with data before the response', async () => {
  const { info } = await start();
  const queue = await rawHost(info);
  const data = randomBytes(65_536);
  const r2t = await queue.ask(io(WRITE, 7, 8, data.length));
  expect([r2t[0], r2t.readUInt32LE(16)]).toEqual([R2T, data.length]);
  for (const offset of [0, 32_768]) {
    const piece = data.subarray(offset, offset + 32_768);
    queue.socket.write(transfer(H2C_DATA, { id: 7, tag: r2t.readUInt16LE(10), offset }, { data: piece }));
  }
  expect(statusOf(await queue.next())).toBe(0);
  const first = await queue.ask(io(READ, 8, 8, data.length));
  // LAST without SUCCESS, as this host left flow control on.
  expect([first[0], first[1], dataOf(first).equals(data)]).toEqual([C2H_DATA, 4, true]);
  const response = await queue.next();
  expect([response[0], response.readUInt16LE(16), response.readUInt16LE(18)]).toEqual([RESPONSE, 3, 1]);
});

function ranges(...pairs) {
  const data = Buffer.alloc(16 * pairs.length);
  for (const [index, [first, count]] of pairs.entries()) {
    data.writeUInt32LE(count, 16 * index + 4);
    data.writeUInt32LE(first, 16 * index + 8);
  }
  return command({ opcode: DSM, data, dwords: [pairs.length - 1, 4] });
}

test('trims each range', async () => {
  const { disk, info } = await start();
  expect(statusOf(await (await rawHost(info)).ask(ranges([1, 2], [9, 0], [8, 1])))).toBe(0);
  expect(disk.log).toEqual(['trim 512 1024', 'trim 4096 512']);
});

test.each([
  ['a write when read-only', io(WRITE, 1, 0, 512, { data: Buffer.alloc(512) }), 0x20, { write: undefined }],
  ['a trim when read-only', ranges([0, 1]), 0x20, { write: undefined }],
  ['zeroes when read-only', zeroes(1, 0, 1), 0x20, { write: undefined }],
  ['zeroes past the end', zeroes(1, 8191, 2), 0x80],
  ['zeroes in another namespace', command({ opcode: WRITE_ZEROES, nsid: 2 }), 0x0b],
  ['a write past the end', io(WRITE, 1, 8191, 1024, { data: Buffer.alloc(1024) }), 0x80],
  ['a trim with one range past the end', ranges([0, 1], [8191, 2]), 0x80],
  ['a block past 2^53', command({ opcode: READ, length: 512, dwords: [2 ** 32 - 1, 2 ** 32 - 1, 0] }), 0x80],
  ['a read over the transfer limit', io(READ, 1, 0, 262_144), 0x02],
  ['a capsule shorter than its blocks', io(WRITE, 1, 0, 1024, { data: Buffer.alloc(512) }), 0x0f],
  ['another namespace', command({ opcode: READ, nsid: 2, length: 512 }), 0x0b],
])('refuses %s without touching the disk', async (_, bytes, status, options) => {
  const { disk, info } = await start(options);
  expect(statusOf(await (await rawHost(info)).ask(bytes))).toBe(status);
  expect(disk.log).toEqual([]);
});

test('offers Write Zeroes only if the disk has it', async () => {
  for (const [disk, oncs, status] of [
    [new ZeroingDisk(), 0b1100, 0],
    [new StubDisk(), 0b0100, 0x01],
  ]) {
    const { info } = await start({}, disk);
    const page = await (await rawAdmin(info)).admin.ask(command({ opcode: 6, length: 4096, dwords: [1] }));
    expect(dataOf(page).readUInt16LE(520)).toBe(oncs);
    expect(statusOf(await (await rawHost(info)).ask(zeroes(1, 0, 1)))).toBe(status);
  }
});

test.each([
  ['zeroes', 'a write', zeroes(1, 0, 1), io(WRITE, 1, 0, 512, { data: Buffer.alloc(512) })],
  ['a write', 'zeroes', io(WRITE, 1, 0, 512, { data: Buffer.alloc(512) }), zeroes(1, 0, 1)],
])('while the disk has %s of a closed connection, it holds back %s', async (_, __, orphan, later) => {
  const { disk, info, server } = await start();
  const [lost, next] = [await rawHost(info), await rawHost(info)];
  const release = disk.hold();
  lost.socket.write(orphan);
  await expectNoAnswerYet(lost);
  lost.socket.destroy();
  await until(() => expect(server.stats().connections).toBe(2));
  next.socket.write(later);
  await expectNoAnswerYet(next);
  expect(disk.log.length).toBe(1);
  release();
  expect([statusOf(await next.next()), disk.log.length]).toEqual([0, 2]);
});

test('counts blocks of the size that it is given, under the same UUID', async () => {
  const { disk, info } = await start({ blockSize: 8192 });
  expect(info).toMatchObject({ blockSize: 8192, size: 4 << 20, uuid: (await start()).info.uuid });
  const queue = await rawHost(info);
  expect([statusOf(await queue.ask(zeroes(1, 511, 1))), statusOf(await queue.ask(zeroes(2, 512, 1)))]).toEqual([
    0, 0x80,
  ]);
  expect(disk.log).toEqual([`zeroing of 8192 at ${511 * 8192}`]);
  disk.info.blockSize = 4096;
  await expect(serve(disk, { port: 0, blockSize: 512 })).rejects.toThrow(
    /has blocks of 4096 bytes; give at least 4096/,
  );
});

test('counts commands, data and faults in its SMART log', async () => {
  const { disk, info } = await start();
  const queue = await rawHost(info);
  for (let id = 0; id < 32; id++) await queue.ask(io(WRITE, id, 0, 16_384, { data: Buffer.alloc(16_384) }));
  for (const other of [zeroes(1, 0, 8000), io(READ, 1, 8192, 512), io(READ, 1, 0, 512)]) await queue.ask(other);
  await queue.next();
  disk.flush = () => Promise.reject(new Error('fault'));
  await queue.ask(command({ opcode: FLUSH }));
  delete disk.flush;
  const { admin } = await rawAdmin(info);
  const log = dataOf(await admin.ask(command({ opcode: 2, length: 512, dwords: [2 | (127 << 16)] })));
  // Data units read and written, which are of 512,000 bytes and rounded up; reads and writes; hours; media errors.
  expect([32, 48, 64, 80, 128, 160].map((offset) => log.readUInt32LE(offset))).toEqual([1, 2, 1, 32, 0, 1]);
  expect(new SmartCounts().page(nowNs() + 2.5 * 3600e9).readUInt32LE(128)).toBe(2);
});

describe('Connect', () => {
  test('admits only the allowed hosts, and lists the subsystem only to them', async () => {
    const { info, warnings } = await start({ allowHosts: ['friend'] });
    expect(statusOf(await new RawQueue(info).connect({ nqn: 'test', hostNqn: 'stranger' }))).toBe(0x184);
    expect(warnings).toEqual([expect.stringMatching(/'stranger' is not allowed/)]);
    await expectServing(await rawHost(info, { hostNqn: 'friend' }));
    for (const [hostNqn, count] of Object.entries({ friend: 1, stranger: 0 })) {
      const { admin } = await rawAdmin(info, { nqn: 'nqn.2014-08.org.nvmexpress.discovery', hostNqn });
      const log = (offset) => admin.ask(command({ opcode: 2, length: 2048, dwords: [0x70 | (511 << 16), 0, offset] }));
      expect(statusOf(await log(4096))).toBe(0x02);
      const page = dataOf(await log(0));
      expect([page.readUInt32LE(8), page.includes('test')]).toEqual([count, count === 1]);
    }
  });

  test.each([
    ["another host's controller", { hostId: 2 }],
    ['too deep a queue', { entries: 1024 }],
    ['too many queues', { queue: 17 }],
  ])('refuses %s', async (_, options) => {
    const { info } = await start();
    const { controller } = await rawAdmin(info);
    expect(statusOf(await new RawQueue(info).connect({ nqn: 'test', queue: 1, controller, ...options }))).toBe(0x182);
  });
});

describe('a bad peer loses its own connection, and nothing else', () => {
  const oversized = pdu(H2C_DATA, {}, { data: Buffer.alloc(4) });
  oversized.writeUInt32LE(2 ** 31, 4);

  test.each([
    ['an HTTP request', Buffer.from('GET / HTTP/1.1\r\n\r\n'), 1],
    ['an oversized PDU', oversized, 5],
    ['an oversized capsule', io(WRITE, 1, 0, 32_768, { data: Buffer.alloc(32_768) }), 5],
    ['data that was not asked for', transfer(H2C_DATA, { id: 1 }, { data: Buffer.alloc(512) }), 2],
    ['a second ICReq', pdu(ICREQ), 2],
    [
      'more commands than its queue holds',
      Buffer.concat(Array(129).fill(io(WRITE, 1, 0, 512, { data: Buffer.alloc(512) }))),
      2,
    ],
  ])('for %s', async (_, bytes, fault) => {
    const { disk, info, warnings } = await start();
    const [good, bad] = [await rawHost(info), await rawHost(info)];
    const release = disk.hold();
    const farewell = await bad.ask(bytes);
    await bad.closed;
    release();
    expect([farewell[0], farewell[8], warnings.length]).toEqual([C2H_TERM, fault, 1]);
    await expectServing(good);
  });

  test('when it stalls at any stage', async () => {
    const { info, warnings } = await start({ idleTimeoutMs: 1500 });
    const [good, midPdu, midWrite] = await Promise.all([0, 1, 2].map(() => rawHost(info)));
    midPdu.socket.write(io(READ, 1, 0, 512).subarray(0, 30));
    midWrite.socket.write(io(WRITE, 1, 0, 65_536));
    const silent = await Promise.all(
      [0, 1000].map(async (keepAliveMs) => (await rawAdmin(info, { keepAliveMs })).admin),
    );
    await Promise.all([new RawQueue(info), midPdu, midWrite, ...silent].map(({ closed }) => closed));
    expect(warnings.map((warning) => warning.split(': it ')[1]).sort()).toEqual([
      'did not connect a queue for 1.5 s',
      'left a PDU unfinished for 1.5 s',
      'left an R2T unanswered for 1.5 s',
      'sent no keep-alive for 1 s',
      'sent no keep-alive for 1.5 s',
    ]);
    await expectServing(good);
  });

  test('when it stops reading, and holds little memory until then', async () => {
    const { disk, info, server, warnings } = await start({ idleTimeoutMs: 1000 });
    const bad = await rawHost(info);
    bad.socket.pause();
    for (let id = 0; id < 127; id++) bad.socket.write(io(READ, id, 0, 131_072));
    await until(() => expect(warnings).toEqual([expect.stringMatching(/read nothing/)]));
    expect(disk.allocatedBytes).toBe(2 << 20);
    await expectServing(await rawHost(info));
    await server.close();
    expect(disk.allocatedBytes).toBe(0);
  });

  test('when it floods the admin queue without reading', async () => {
    const { info, warnings } = await start();
    const { admin } = await rawAdmin(info);
    admin.socket.pause().write(Buffer.concat(Array(1000).fill(command({ opcode: 6, length: 131_072, dwords: [1] }))));
    await until(() => expect(warnings).toEqual([expect.stringMatching(/does not read/)]));
  });

  test('past the limit of connections', async () => {
    const { info, warnings } = await start({ maxConnections: 2 });
    const good = await rawHost(info);
    await new RawQueue(info).closed;
    expect(warnings).toEqual([expect.stringMatching(/all 2 connections are in use/)]);
    await expectServing(good);
  });

  test('whichever bytes of its stream are changed or missing', async () => {
    const { disk, info, server, warnings } = await start();
    const good = await rawHost(info);
    const data = Buffer.alloc(512, 1);
    const streams = {
      io: [io(WRITE, 1, 0, 512, { data }), io(READ, 2, 0, 512), io(WRITE, 3, 0, 512), ranges([0, 1])],
      admin: [6, 2, 9, 0x0a, 0x0c, 0x18, 0x7f].map((opcode) => command({ opcode, length: 4096, dwords: [1, 1] })),
    };
    streams.io.push(transfer(H2C_DATA, { id: 3, tag: 1 }, { data }));
    const change = fc.record({ pdu: fc.nat(), at: fc.nat(71), value: fc.nat(255) });
    const changes = fc.array(change, { minLength: 1, maxLength: 6 });
    const property = fc.asyncProperty(fc.constantFrom('io', 'admin'), changes, fc.nat(600), async (kind, list, cut) => {
      const pdus = streams[kind].map((bytes) => Buffer.from(bytes));
      for (const { pdu: index, at, value } of list) pdus[index % pdus.length][at] = value;
      const bad = kind === 'io' ? await rawHost(info, { hostId: 2 }) : (await rawAdmin(info)).admin;
      bad.socket.end(Buffer.concat(pdus).subarray(0, cut < 300 ? -cut - 1 : undefined));
      await bad.closed;
      await expectServing(good);
    });
    await fc.assert(property, { seed: 8, numRuns: 200 });
    // Anything else would be an exception in the target's own code.
    expect(warnings.filter((warning) => !/: it (sent|ended)/.test(warning))).toEqual([]);
    await server.close();
    expect(disk.allocatedBytes).toBe(0);
  });
});

test('closing answers what was taken, takes no more, and then flushes', async () => {
  const { disk, info, server } = await start();
  const queue = await rawHost(info);
  const data = randomBytes(32_768);
  const tag = (await queue.ask(io(WRITE, 1, 0, data.length))).readUInt16LE(10);
  const closed = server.close();
  queue.socket.write(io(WRITE, 2, 100, 512, { data: data.subarray(0, 512) }));
  const response = await queue.ask(transfer(H2C_DATA, { id: 1, tag }, { data }));
  expect([response.readUInt16LE(20), statusOf(response), await queue.next()]).toEqual([1, 0, undefined]);
  await closed;
  expect(disk.log).toEqual(['write 0', 'flush']);
});

test.each([
  [{ allowHosts: [] }, /one or more host NQNs/],
  [{ allowHosts: ['a'], allowAnyHost: true }, /only one/],
  [{ nqn: 'two words' }, /no spaces/],
  [{ batching: { name: 'none', dataBytes: 1 } }, /no effect/],
  ...[256, 1000, 4096.5, 131_072, '4k'].map((blockSize) => [{ blockSize }, /a power of two from 512 to 65536/]),
  [{ prot: 1 }, /did you mean port/],
])('refuses the options %j', async (options, message) => {
  await expect(serve(new StubDisk(), { port: 0, ...options })).rejects.toThrow(message);
});

test('takes an address for loopback only if it is, and decides without binding it', async () => {
  for (const address of ['0.0.0.0', '::', '::ffff:192.0.2.1', '2001:db8::1']) {
    await expect(checkServeOptions({ address })).rejects.toThrow(/not loopback.*--allow-host.*--allow-any-host/);
    await expect(checkServeOptions({ address, allowAnyHost: true })).resolves.toMatchObject({ address });
    await expect(checkServeOptions({ address, allowHosts: ['a'] })).resolves.toMatchObject({ address });
  }
  for (const address of ['127.0.0.2', '::1', '[::1]', 'localhost']) await checkServeOptions({ address });
});

test('names a port that is taken', async () => {
  const { info } = await start();
  await expect(serve(new StubDisk(), { port: info.port })).rejects.toMatchObject({ code: 'EADDRINUSE' });
});
