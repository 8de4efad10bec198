import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { discover, open, serve } from 'qpair';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { runScript } from '../support/child.js';
import { openForTest } from '../support/files.js';
import { MEMORY, StubDisk, spawnTarget } from './targets.js';
import { C2H_DATA, COMMAND, dataOf, H2C_DATA, ICRESP, pdu, R2T, RESPONSE, startProxy, transfer } from './wire.js';

const connect = (target, options) => openForTest(target, { write: true, ...options });

/** A target in this process, behind a proxy. */
async function start(options, store = new StubDisk()) {
  const server = await serve(store, { port: 0, nqn: 'test', write: true, ...options });
  const proxy = await startProxy(server.info);
  onTestFinished(() => proxy.close() && server.close());
  return { store, server, proxy };
}

/** Writes in and out of the capsule at once, and reads it all back. */
async function expectRoundTrip(disk, sizes = [512, 20_480, 4096, 200_704]) {
  const transfers = sizes.map((size, index) => ({ buffer: randomBytes(size), position: index << 18 }));
  await disk.writeMany(transfers);
  const back = transfers.map(({ buffer, position }) => ({ buffer: Buffer.alloc(buffer.length), position }));
  await disk.readMany(back);
  expect(back.map(({ buffer }, index) => buffer.equals(transfers[index].buffer))).toEqual(sizes.map(() => true));
}

describe('opening', () => {
  test('reaches a target by name and over IPv6', async ({ skip }) => {
    const { server } = await start({ address: 'localhost' });
    await expectRoundTrip(await connect(`nvme+tcp://localhost:${server.info.port}/test/1`));
    const six = await start({ address: '::1' }).catch((error) =>
      /EADDRNOTAVAIL|EAFNOSUPPORT/.test(error.code) ? skip('this machine has no IPv6 loopback') : Promise.reject(error),
    );
    expect(six.server.info.target).toMatch(/^nvme\+tcp:\/\/\[::1\]:/);
    await expectRoundTrip(await connect(six.server.info.target));
  });

  test('discovers subsystems, and takes the only one when none is named', async () => {
    const { port, target } = (await start()).server.info;
    const bare = `nvme+tcp://127.0.0.1:${port}`;
    expect(await discover(bare)).toEqual([{ nqn: 'test', address: '127.0.0.1', port, namespaces: [1], target }]);
    expect((await connect(bare)).info).toMatchObject({ engine: 'tcp', size: 4 << 20, blockSize: 512 });
  });

  test.each([
    ['wrong/1?hostnqn=friend', 'ERR_QPAIR_NO_SUBSYSTEM', /no subsystem 'wrong'; open nvme\+tcp:.*\/test\/1/],
    ['test/2?hostnqn=friend', 'ERR_QPAIR_NVME_INVALID_NAMESPACE', /use 1/],
    ['test/1?hostnqn=stranger', 'ERR_QPAIR_HOST_REFUSED', /does not allow the host stranger/],
    ['test/1?hostnqn=friend', 'EROFS', /--write/],
  ])('refuses %s with %s', async (path, code, message) => {
    const { port } = (await start({ write: false, allowHosts: ['friend'] })).server.info;
    const opening = open(`nvme+tcp://127.0.0.1:${port}/${path}`, { write: true });
    await expect(opening).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  });

  test.each([
    ['ERR_QPAIR_PROTOCOL', (socket) => socket.write('SSH-2.0-mock\r\n')],
    ['ETIMEDOUT', () => {}],
  ])('gives %s for a server of another kind', async (code, greet) => {
    const server = net.createServer((socket) => greet(socket.resume().on('error', () => {})));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close());
    const timeout = code === 'ETIMEDOUT' ? '100ms' : '30s';
    const target = `nvme+tcp://127.0.0.1:${server.address().port}/test/1?keep-alive-timeout=${timeout}`;
    await expect(open(target)).rejects.toMatchObject({ code });
  });
});

describe('against the habits of other targets', () => {
  test('takes padded data in pieces, several R2Ts, and a small limit on its own PDUs', async () => {
    const { proxy } = await start();
    const sent = [];
    proxy.setupToHost = (bytes, to) =>
      to.write(bytes[0] === ICRESP ? pdu(ICRESP, { 10: [1, 31], 12: [4, 4096] }) : bytes);
    proxy.toTarget = (bytes, to) => {
      if (bytes[3] !== 0) sent.push({ dataOffset: bytes[3], bytes: bytes[0] === H2C_DATA ? dataOf(bytes).length : 0 });
      to.write(bytes);
    };
    proxy.toHost = (bytes, to) => {
      if (bytes[0] === RESPONSE) return to.write(bytes);
      const [id, tag, total] = [bytes.readUInt16LE(8), bytes.readUInt16LE(10), bytes.readUInt32LE(16)];
      for (let offset = 0; offset < total; offset += 10_000) {
        const length = Math.min(10_000, total - offset);
        const piece = { data: dataOf(bytes).subarray(offset, offset + length), padding: 8 };
        piece.flags = offset + length === total ? 12 : 0;
        to.write(transfer(bytes[0], { id, tag, offset, length }, bytes[0] === R2T ? {} : piece));
      }
    };
    const disk = await connect(proxy.target);
    await expectRoundTrip(disk);
    expect(disk.stats().engine.reconnects).toBe(0);
    expect(new Set(sent.map(({ dataOffset }) => dataOffset))).toEqual(new Set([128]));
    expect(Math.max(...sent.map(({ bytes }) => bytes))).toBe(4096);
  });

  test('sends even a trim through an R2T when the capsule has no room', async () => {
    const { proxy, store } = await start();
    const capsules = [];
    proxy.setupToHost = (bytes, to) => {
      // IOCCSZ in Identify Controller: the command alone.
      if (bytes[0] === C2H_DATA && bytes.includes('qpair')) dataOf(bytes).writeUInt32LE(4, 1792);
      to.write(bytes);
    };
    proxy.toTarget = (bytes, to) => to.write(bytes) && bytes[0] === COMMAND && capsules.push(bytes.length);
    const disk = await connect(proxy.target);
    await disk.write(Buffer.alloc(512), 0);
    await disk.trim(1024, 2048);
    expect([capsules, store.log]).toEqual([
      [72, 72],
      ['write 0', 'trim 1024 2048'],
    ]);
  });

  test("never exceeds the target's queue, whatever its own depth", async () => {
    const { server } = await start();
    const disk = await connect(server.info.target, { depth: 1024 });
    await Promise.all(
      Array.from({ length: 1000 }, (_, n) => disk[n % 3 ? 'read' : 'write'](Buffer.alloc(512), n * 512)),
    );
    expect([server.stats().warnings, disk.stats().engine.reconnects]).toEqual([0, 0]);
  });

  test('names an NVMe error, and goes on', async () => {
    const { store, server } = await start();
    const disk = await connect(server.info.target);
    store.flush = async () => {
      delete store.flush;
      throw new Error('no');
    };
    await expect(disk.flush()).rejects.toMatchObject({ code: 'ERR_QPAIR_NVME_WRITE_FAULT' });
    await expectRoundTrip(disk);
  });
});

describe('after a lost connection', () => {
  test('finishes every request, wherever either stream was cut or a bit was flipped', async () => {
    const { proxy } = await start();
    const fault = fc.record({ way: fc.constantFrom('toHost', 'toTarget'), flip: fc.boolean(), at: fc.nat(6000) });
    const property = fc.asyncProperty(fault, async ({ way, flip, at }) => {
      const pass = proxy[way];
      let left = at;
      proxy[way] = (bytes, to, cut) => {
        if (left >= bytes.length) {
          left -= bytes.length;
          return to.write(bytes);
        }
        proxy[way] = pass;
        if (flip) bytes[left] ^= 0x10;
        to.write(flip ? bytes : bytes.subarray(0, left));
        if (!flip) cut();
      };
      const disk = await open(`${proxy.target}?digest=1`, { write: true });
      await expectRoundTrip(disk, [512, 20_480, 1024]);
      expect(disk.stats().engine).toMatchObject({ reconnects: 1, resent: expect.toSatisfy((count) => count > 0) });
      await disk.close();
    });
    const inHeaders = [0, 1, 3, 5, 7, 9, 27, 71].flatMap((at) =>
      ['toHost', 'toTarget'].map((way) => [{ way, flip: at % 3 > 0, at }]),
    );
    await fc.assert(property, { seed: 8, numRuns: 40, examples: inHeaders });
  });

  const succeed = (id) => pdu(RESPONSE, { 20: [2, id] });
  const data = (id, offset, size) => transfer(C2H_DATA, { id, offset }, { data: Buffer.alloc(size, 0xee), flags: 12 });
  test.each([
    ['success without data', 'read', succeed],
    ['success after half the data', 'read', (id) => data(id, 0, 16_384)],
    ['too much data', 'read', (id) => data(id, 0, 33_280)],
    ['data at the wrong offset', 'read', (id) => data(id, 512, 32_768)],
    ["another command's data", 'read', (id) => data(id ^ 0x1000, 0, 32_768)],
    ['an R2T', 'read', (id) => transfer(R2T, { id, length: 512 })],
    ['success before the data has left', 'write', succeed],
    ['an R2T past the end', 'write', (id) => transfer(R2T, { id, length: 33_280 })],
    ['data', 'write', (id) => data(id, 0, 32_768)],
    ['a command', 'write', () => pdu(COMMAND)],
  ])('fails by name when a target keeps sending %s for a %s', async (_, op, lie) => {
    const { proxy } = await start();
    proxy.toHost = (bytes, to) => to.write(lie(bytes.readUInt16LE(8)));
    const disk = await connect(`${proxy.target}?reconnect-timeout=5ms`);
    const memory = disk.allocate(65_536);
    await expect(disk[op](memory.subarray(0, 32_768), 0)).rejects.toMatchObject({
      code: 'ERR_QPAIR_DISCONNECTED',
      message: expect.stringMatching(/ sent /),
    });
    expect(memory.indexOf(0xee, op === 'read' ? 32_768 : 0)).toBe(-1);
  });

  test('settles every request, whichever bytes of an answer are changed', async () => {
    const { proxy } = await start();
    const property = fc.asyncProperty(fc.nat(23), fc.nat(255), fc.nat(3), async (at, value, which) => {
      let seen = 0;
      proxy.toHost = (bytes, to, cut) => {
        if (seen++ !== which) return to.write(bytes);
        bytes[at] = value;
        to.write(bytes);
        cut();
      };
      const disk = await open(proxy.target, { write: true });
      const requests = [disk.write(Buffer.alloc(32_768), 0), disk.read(Buffer.alloc(512), 0), disk.flush()];
      for (const { reason } of await Promise.allSettled(requests))
        expect(reason?.code ?? 'done').toMatch(/^done|_NVME_/);
      await disk.close();
    });
    await fc.assert(property, { seed: 8, numRuns: 30 });
  });

  test('never reports an unacknowledged write as done, and recovers after the deadline', async () => {
    const { proxy, store } = await start();
    const pass = proxy.toHost;
    proxy.toHost = (_bytes, _to, cut) => cut();
    const disk = await connect(`${proxy.target}?reconnect-timeout=1s`);
    await expect(disk.write(Buffer.alloc(512), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_DISCONNECTED' });
    // Without a back-off it would have been sent some hundreds of times.
    expect(store.log.length).toBeLessThan(15);
    proxy.toHost = pass;
    await expect.poll(() => disk.write(Buffer.alloc(512), 0), { timeout: 30_000 }).toBe(512);
  });

  test.each([
    ['keep-alive', 'keep-alive-timeout=1s', (proxy) => (proxy.frozen = true)],
    ['request', 'io-timeout=100ms', (proxy) => (proxy.toHost = () => {})],
  ])('notices a target that answers no %s', async (what, setting, silence) => {
    const { proxy } = await start();
    const disk = await connect(`${proxy.target}?reconnect-timeout=0&${setting}`);
    silence(proxy);
    await expect(disk.flush()).rejects.toThrow(`answered no ${what}`);
  });

  test('does not send its writes to another drive that has taken the name', async () => {
    const { proxy } = await start();
    const disk = await connect(`${proxy.target}?reconnect-timeout=1s`);
    const other = new StubDisk();
    other.info.target = 'another';
    proxy.port = (await start({}, other)).server.info.port;
    proxy.cutAll();
    await expect(disk.write(Buffer.alloc(512), 0)).rejects.toMatchObject({ code: 'ERR_QPAIR_DISCONNECTED' });
    expect(other.log).toEqual([]);
  });
});

describe('freights', () => {
  const never = 'command-timer=1s&data-timer=1s';
  const reads = (disk, count, annotation) =>
    Promise.all(Array.from({ length: count }, () => disk.read(Buffer.alloc(512), 0, { annotation })));

  test('a lone request waits for no timer on either side', async () => {
    const { server } = await start();
    const disk = await connect(`${server.info.target}?${never}`);
    await reads(disk, 1, 'none');
    await disk.write(Buffer.alloc(32_768), 0, { annotation: 'none' });
    for (const stats of [disk.stats().engine, server.stats()]) {
      expect(stats).toMatchObject({ pdus: 3, sends: 3, freightsByIdle: 3, freightsByTimer: 0 });
    }
  });

  test('behind a request in flight, only an urgent or barrier one leaves before its timer', async () => {
    const { server, store } = await start({ batching: { name: 'pinof', dataDegree: 16 } });
    const disk = await connect(server.info.target);
    const release = store.hold();
    const pending = [];
    for (const annotation of ['none', 'urgent', 'barrier', 'none']) {
      pending.push(reads(disk, 1, annotation));
      await expect.poll(() => store.log.length, { timeout: 30_000, interval: 2 }).toBe(pending.length);
    }
    release();
    await Promise.all(pending);
    const reasons = { freightsByIdle: 1, freightsByUrgent: 1, freightsByBarrier: 1, freightsByTimer: 1 };
    expect(disk.stats().engine).toMatchObject(reasons);
    expect(server.stats().freightsByUrgent).toBe(1);
  });

  test.each([
    ['none', 1],
    ['i10', 14],
    ['pinof', 3.5],
  ])('%s sends 14 reads %d at a time', async (batching, pdusPerSend) => {
    const disk = await connect(`${(await start()).server.info.target}?batching=${batching}`);
    await reads(disk, 14, 'none');
    expect(disk.stats().engine).toMatchObject({ pdus: 14, pdusPerSend });
  });
});

describe('without the event loop', () => {
  let target;
  beforeAll(async () => {
    target = await spawnTarget(MEMORY, '--write');
  });
  afterAll(() => target.stop());

  test('a blocked thread keeps its controller', async () => {
    const disk = await connect(`${target.target}?keep-alive-timeout=1500ms`);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2200);
    expect(disk.readSync(Buffer.alloc(512), 0)).toBe(512);
    expect(disk.stats().engine.reconnects).toBe(0);
  });

  test('a blocking call reconnects', async () => {
    const first = await spawnTarget(MEMORY, '--write');
    const disk = await connect(first.target);
    await first.stop('SIGKILL');
    const second = spawnTarget(MEMORY, '--write', `--port=${first.port}`);
    onTestFinished(async () => (await second).stop());
    expect(disk.writeSync(Buffer.alloc(65_536), 0)).toBe(65_536);
    expect(disk.stats().engine.reconnects).toBe(1);
  });

  test('an idle disk lets the process exit', async () => {
    const source = `import { open } from 'qpair';
      const disk = await open(${JSON.stringify(target.target)});
      console.log(await disk.read(Buffer.alloc(512), 0));`;
    expect(await runScript(source)).toMatchObject({ status: 0, stdout: '512\n' });
  });
});

test('closing the served disk fails its hosts, and not the process', async () => {
  const store = await open(MEMORY, { write: true });
  const server = await serve(store, { port: 0, write: true });
  const disk = await connect(server.info.target);
  await expectRoundTrip(disk);
  const racing = expectRoundTrip(disk).catch(({ code }) => expect(code).toMatch(/_NVME_/));
  await store.close();
  await racing;
  await expect(disk.read(Buffer.alloc(512), 0)).rejects.toMatchObject({ code: expect.stringMatching(/_NVME_/) });
  await expect(server.close()).rejects.toMatchObject({ code: 'ERR_QPAIR_CLOSED' });
});

test('serve() refuses to export for writing a disk that is not open for it', async () => {
  const store = await connect(MEMORY, { write: false });
  await expect(serve(store, { port: 0, write: true })).rejects.toThrow(/write: true/);
  await expect(serve(MEMORY, { port: 0 })).rejects.toThrow(/await open/);
});

test('each worker has its own connections, which end with it', async () => {
  const { server } = await start();
  const library = new URL('../../dist/index.js', import.meta.url);
  const source = `import(${JSON.stringify(library)}).then(async ({ open }) => {
    const disk = await open(${JSON.stringify(server.info.target)});
    disk.readSync(Buffer.alloc(512), 0);
    require('node:worker_threads').parentPort.postMessage('reading');
    for (;;) await disk.read(Buffer.alloc(512), 0);
  })`;
  const workers = [0, 1].map(() => new Worker(source, { eval: true }));
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  expect(server.stats().connections).toBe(4);
  await Promise.all(workers.map((worker) => worker.terminate()));
  await expect.poll(() => server.stats().connections, { timeout: 30_000 }).toBe(0);
});
