// Memory and descriptors come back. Each case runs in a child, and the kernel's figures are the witness.
import { describe, expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { FILE_ENGINES } from '../support/engines.js';
import { newFile } from '../support/files.js';

const PRELUDE = `
  import assert from 'node:assert/strict';
  import fs from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { open } from 'qpair';
  const MiB = 1 << 20;
  const SMALL = ${JSON.stringify(newFile(noise('small', 100)))};
  const LARGE = ${JSON.stringify(newFile(noise('large', 16 << 20)))};
  const residentMiB = () => process.memoryUsage.rss() / MiB;
  async function collect() {
    for (let round = 0; round < 4; round++) {
      gc();
      await sleep(20);
    }
  }
`;

const CASES = {
  'a blocking loop that releases large buffers holds none of them': `
    const disk = await open(LARGE);
    const before = residentMiB();
    for (let index = 0; index < 40; index++) {
      const buffer = disk.allocate(8 * MiB).fill(1);
      disk.readSync(buffer.subarray(0, 4096), 0);
      disk.release(buffer);
    }
    assert.ok(residentMiB() - before < 40, residentMiB() - before);
    for (let index = 0; index < 5000; index++) disk.release(disk.allocate(8 * MiB));
    assert.ok(disk.allocate(8 * MiB).equals(Buffer.alloc(8 * MiB)));
    await disk.close();`,
  'the chunks of a small file are small': `
    const disk = await open(SMALL);
    const before = residentMiB();
    const chunks = [];
    for (let index = 0; index < 1000; index++) for await (const chunk of disk.createReadStream()) chunks.push(chunk);
    assert.ok(residentMiB() - before < 64, residentMiB() - before);
    assert.ok(chunks.every((chunk) => chunk.equals(fs.readFileSync(SMALL))));
    await disk.close();`,
  'so is the memory of a write stream with little data': `
    const disk = await open(${JSON.stringify(newFile(''))}, { write: true });
    const before = residentMiB();
    const streams = Array.from({ length: 1000 }, (_, index) => disk.createWriteStream({ start: index * 100 }));
    await Promise.all(streams.map((stream) => new Promise((resolve) => stream.end(Buffer.alloc(100, 1), resolve))));
    assert.ok(residentMiB() - before < 64, residentMiB() - before);
    await disk.close();`,
  'an idle pool shrinks, and the buffers that are kept still work': `
    for (const engine of ${JSON.stringify(FILE_ENGINES)}) globalThis[engine] = await open(LARGE, { engine });
    const data = fs.readFileSync(LARGE).subarray(0, MiB);
    const before = residentMiB();
    let buffers = Array.from({ length: 200 }, () => io_uring.allocate(MiB));
    await Promise.all(buffers.map((buffer) => io_uring.read(buffer, 0)));
    assert.ok(residentMiB() - before > 190 && io_uring.stats().pool.usedBytes >= 200 * MiB);
    const kept = buffers.filter((_, index) => index % 20 === 0);
    buffers.filter((_, index) => index % 2 === 1).forEach((buffer) => io_uring.release(buffer));
    buffers = undefined;
    await collect();
    for (let waits = 0; residentMiB() - before > 40; waits++, await sleep(250)) assert.ok(waits < 120, 'it stayed');
    const { pool } = threads.stats();
    assert.ok(pool.usedBytes === 10 * MiB && pool.freeBytes < 16 * MiB, JSON.stringify(pool));
    for (const buffer of kept) assert.ok(buffer.equals(data));
    // Pages that the kernel had pinned would now differ from those that the program sees.
    for (const disk of [io_uring, aio, threads]) {
      for (const buffer of [...kept, ...Array.from({ length: 100 }, () => disk.allocate(MiB))]) {
        await disk.read(buffer.fill(0), 0);
        assert.ok(buffer.equals(data));
      }
      await disk.close();
    }`,
  'a stalled reader holds little, and goes on where it stopped': `
    const { Writable } = await import('node:stream');
    const { pipeline } = await import('node:stream/promises');
    const disk = await open(LARGE);
    let resume;
    const resumed = new Promise((resolve) => (resume = resolve));
    const data = fs.readFileSync(LARGE);
    const spare = [];
    const before = residentMiB();
    let stalled = 0;
    const download = () => {
      let at = 0;
      const write = (chunk, _, done) => {
        assert.ok(chunk.equals(data.subarray(at, (at += chunk.length))));
        if (at < MiB || at - chunk.length >= MiB) return done();
        stalled++;
        resumed.then(() => done(void chunk));
      };
      return pipeline(disk.createReadStream({ end: 2 * MiB - 1 }), new Writable({ write })).then(() => at);
    };
    const downloads = Array.from({ length: 40 }, download);
    while (stalled < 40) await sleep(20);
    await sleep(500);
    await collect();
    // New buffers take what the streams do not hold, and the rest of them makes the process grow.
    for (let index = 0; index < 1024; index++) spare.push(disk.allocate(65536).fill(1));
    assert.ok(residentMiB() - before < 64 + 40, residentMiB() - before);
    assert.ok(disk.stats().pool.usedBytes <= (1024 + 40 * 3) * 65536);
    resume();
    assert.deepEqual(await Promise.all(downloads), Array(40).fill(2 * MiB));
    await disk.close();`,
  'a composite signal is freed once its request is over': `
    const disk = await open('null:');
    const shutdown = new AbortController();
    const signals = [];
    await (async () => {
      for (let index = 0; index < 100; index++) {
        const signal = AbortSignal.any([shutdown.signal]);
        signals.push(new WeakRef(signal));
        await Promise.all([disk.read(disk.allocate(4096), 0, { signal }), disk.flush({ signal })]);
      }
    })();
    await collect();
    assert.ok(signals.filter((signal) => signal.deref()).length < 5);
    shutdown.abort();
    await disk.close();`,
  'a disk that is collected unclosed is closed with a warning': `
    const warnings = [];
    process.removeAllListeners('warning').on('warning', ({ message }) => warnings.push(message));
    const held = () => fs.readdirSync('/proc/self/fd').filter((fd) => {
      try { return fs.readlinkSync('/proc/self/fd/' + fd) === LARGE; } catch { return false; }
    }).length;
    await (async () => {
      await (await open(LARGE)).close();
      await (await open(LARGE, { write: true })).read(Buffer.alloc(1), 0);
      const batched = await open(LARGE, { engine: 'threads' });
      batched.batch().read(0, batched.allocate(4096), 0);
      await open(LARGE, { policy: { name: 'cinterrupts', sideCore: true } });
    })();
    assert.ok(held() > 0);
    for (let waits = 0; held() > 0; waits++, await collect()) assert.ok(waits < 100, 'descriptors stayed');
    assert.equal(warnings.length, 3);
    assert.ok(warnings.every((text) => text.includes(LARGE) && text.includes('close()')));`,
  'so is one whose errors name it in their stacks': `
    const warnings = [];
    process.removeAllListeners('warning').on('warning', (warning) => warnings.push(warning));
    await (async () => {
      const failed = await open('sim:errors=100%', { write: true });
      assert.throws(() => failed.flushSync());
      const job = { disk: await open('sim:latency=1ms'), controller: new AbortController() };
      job.stop = function () { this.controller.abort(); };
      const reading = job.disk.read(Buffer.alloc(1), 0, { signal: job.controller.signal });
      job.stop();
      await reading.catch(() => {});
    })();
    for (let waits = 0; warnings.length < 2; waits++, await collect()) assert.ok(waits < 50, 'a disk stayed open');`,
  'a view, a batch, a stream or a lock keeps its disk open': `
    const [view, batch, stream] = await (async () => {
      await (await open(SMALL, { write: true })).lock();
      return [
        (await open(LARGE)).withAnnotation('urgent'),
        (await open(LARGE)).batch(),
        (await open(LARGE)).createReadStream({ end: 9 }),
      ];
    })();
    await collect();
    assert.equal(await view.read(Buffer.alloc(5), 0), 5);
    batch.read(0, Buffer.alloc(5), 0);
    assert.equal(batch.wait() && batch.result(0), 5);
    assert.equal((await stream.toArray())[0].length, 10);
    const other = await open(SMALL);
    await assert.rejects(other.lock(), { code: 'EBUSY' });
    await other.close();
    globalThis.keptUntilExit = [view, batch, stream];`,
  'a buffer may be released while zlib still reads it': `
    const zlib = await import('node:zlib');
    const { randomFillSync } = await import('node:crypto');
    const disk = await open('null:');
    const buffer = randomFillSync(disk.allocate(16 * MiB));
    const zipped = new Promise((resolve) => zlib.gzip(buffer, { chunkSize: 32 * MiB }, resolve));
    disk.release(buffer);
    await Promise.all([zipped, collect()]);
    await disk.close();`,
};

describe.concurrent('in a process of its own', () => {
  test.each(Object.keys(CASES))('%s', async (name) => {
    expect(await runScript(PRELUDE + CASES[name])).toMatchObject({ status: 0, stderr: '' });
  });
});
