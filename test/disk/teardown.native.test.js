// Each case ends a process or a worker at a bad moment. It passes only if the child exits cleanly and says so.
import { beforeAll, describe, expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { FILE_ENGINES } from '../support/engines.js';
import { newFile } from '../support/files.js';
import { nodeOfVersion } from '../support/nodes.js';

const FILE = newFile(noise('teardown', 16 << 20));

const PRELUDE = `
  import assert from 'node:assert/strict';
  import { once } from 'node:events';
  import { readFileSync } from 'node:fs';
  import { setImmediate as turn } from 'node:timers/promises';
  import { Worker } from 'node:worker_threads';
  import { open } from 'qpair';
  const FILE = ${JSON.stringify(FILE)};
  const ENGINES = ${JSON.stringify(FILE_ENGINES)};
  const MiB = 1 << 20;
  // Memory that a device still wrote to after it was handed out again would not stay as it was filled.
  async function assertFreshMemoryIsLeftAlone(disk, pending) {
    const fresh = [];
    for (let round = 0; round < 3; round++) {
      gc();
      await turn();
      for (let index = 0; index < 12; index++) fresh.push(disk.allocate(MiB).fill(1));
    }
    await pending();
    for (const buffer of fresh) assert.ok(buffer.equals(Buffer.alloc(MiB, 1)));
  }
`;

const WORKER = `
  import { parentPort, workerData } from 'node:worker_threads';
  const { open } = await import(workerData.module);
  const { file, engine, policy, stage } = workerData;
  if (stage === 'opening') parentPort.postMessage(0);
  const disk = await open(file, { engine, policy, depth: 16 });
  const buffers = Array.from({ length: 24 }, () => disk.allocate(256 << 10));
  await disk.read(buffers[0], 0);
  parentPort.postMessage(0);
  if (stage === 'idle') setInterval(() => {}, 1000);
  if (stage === 'blocking') for (;;) disk.readSync(buffers[0], 0);
  if (stage !== 'idle') buffers.forEach(async (buffer, index) => { for (;;) await disk.read(buffer, index << 18); });
  if (stage === 'exiting') setImmediate(() => process.exit());
`;

const CASES = {
  'buffers are collected under I/O': `
    for (const engine of ENGINES) {
      const disk = await open(FILE, { engine, depth: 2 });
      const reads = Array.from({ length: 40 }, (_, index) => disk.read(disk.allocate(index % 8 ? MiB : 5 * MiB), 0));
      await assertFreshMemoryIsLeftAlone(disk, () => Promise.all(reads));
      await disk.close();
    }`,
  'buffers are transferred under I/O': `
    for (const engine of ENGINES) {
      const disk = await open(FILE, { engine, depth: 2 });
      const reads = Array.from({ length: 40 }, (_, index) => {
        const buffer = disk.allocate(index % 8 ? MiB : 5 * MiB);
        const read = disk.read(buffer, 0);
        if (buffer.buffer.transfer) buffer.buffer.transfer(index % 2 ? 16 : undefined);
        else structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
        disk.release(buffer);
        return read;
      });
      await assertFreshMemoryIsLeftAlone(disk, () => Promise.all(reads));
      await disk.close();
    }`,
  'requests are aborted and their buffers released': `
    for (const engine of ENGINES) {
      const disk = await open(FILE, { engine });
      const controller = new AbortController();
      const buffers = Array.from({ length: 40 }, () => disk.allocate(MiB));
      const reads = Promise.allSettled(buffers.map((buffer) => disk.read(buffer, 0, { signal: controller.signal })));
      controller.abort();
      const fresh = buffers.map((buffer) => (disk.release(buffer), disk.allocate(MiB).fill(1)));
      for (const { reason } of await reads) assert.equal(reason.code, 'ERR_QPAIR_ABORTED');
      await disk.close();
      for (const buffer of fresh) assert.ok(buffer.equals(Buffer.alloc(MiB, 1)));
    }`,
  'a disk is dropped with requests in flight, and never closed': `
    process.removeAllListeners('warning').on('warning', ({ code }) => assert.equal(code, 'QPAIR_UNCLOSED'));
    const buffers = [];
    const reads = [];
    for (const engine of ENGINES) {
      const disk = await open(FILE, { engine });
      buffers.push(disk.allocate(8 * MiB));
      reads.push(disk.read(buffers.at(-1), 0));
      const batch = (await open(FILE, { engine })).batch();
      batch.read(0, disk.allocate(8 * MiB), 0);
      batch.submit();
    }
    gc();
    await Promise.all(reads);
    gc();
    await turn();
    for (const buffer of buffers) assert.ok(buffer.equals(readFileSync(FILE).subarray(0, 8 * MiB)));`,
  'workers are terminated at each stage': `
    for (const [index, stage] of ['opening', 'idle', 'promises', 'promises', 'blocking', 'exiting'].entries()) {
      await Promise.all(ENGINES.map(async (engine) => {
        const policy = ['interrupt', 'pas', 'interrupt', 'poll'][index % 4];
        const workerData = { module: import.meta.resolve('qpair'), file: FILE, engine, policy, stage };
        const source = new URL('data:text/javascript,' + encodeURIComponent(${JSON.stringify(WORKER)}));
        const worker = new Worker(source, { workerData, execArgv: [] });
        const exit = once(worker, 'exit');
        await once(worker, 'message');
        if (stage !== 'exiting') worker.terminate();
        await exit;
      }));
    }`,
  'the process exits under I/O': `
    for (const disk of await Promise.all(ENGINES.map((engine) => open(FILE, { engine })))) {
      for (let index = 0; index < 64; index++) disk.read(disk.allocate(MiB), 0);
    }
    await turn();
    console.log('done');
    process.exit();`,
};

// As it exits, Node 24 can wait forever for a compiler thread that is itself waiting for a garbage collection
// (https://github.com/nodejs/node/issues/54918). That happens without qpair too, so these children compile in the foreground.
const flags = ['--no-concurrent-sparkplug', '--no-concurrent-recompilation'];

describe.each([20, 22, 24])('on Node %i', (major) => {
  let node;
  beforeAll(async () => {
    node = await nodeOfVersion(major);
  }, 200_000);

  test.for(Object.keys(CASES))('memory stays valid when %s', async (name, { skip }) => {
    skip(node === undefined && !process.env.CI, `needs Node ${major}, which npm could not fetch`);
    expect(node).toBeDefined();
    const result = await runScript(`${PRELUDE}${CASES[name]}\nconsole.log('done');`, { node, flags });
    expect(result).toEqual({ status: 0, signal: null, stdout: 'done\n', stderr: '' });
  });
});

test('an idle disk is never woken, and lets the process exit', async () => {
  const { status, stdout } = await runScript(`${PRELUDE}
    const disks = await Promise.all(['interrupt', 'poll', 'pas', 'cinterrupts'].map((policy) => open(FILE, { policy })));
    for (const disk of disks) await disk.read(disk.allocate(4096), 0);
    await turn();
    const { system } = await import('#lib/base/system.js');
    const before = system().threadUsage();
    await new Promise((resolve) => setTimeout(resolve, 300));
    const after = system().threadUsage();
    console.log(JSON.stringify([after.voluntarySwitches - before.voluntarySwitches, after.cpuNs - before.cpuNs]));
  `);
  const [switches, cpuNs] = JSON.parse(stdout);
  expect(status).toBe(0);
  expect(switches).toBeLessThan(20);
  // A spin would take all of the 300 ms, or its share of them.
  expect(cpuNs).toBeLessThan(30e6);
});
