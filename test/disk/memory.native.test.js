import { expect, test } from 'vitest';
import { runScript } from '../support/child.js';

/** The most that the pool may hand out afresh while it holds collected buffers of the right size. */
const STRIDE_BYTES = 256 << 10;

test.each([
  [4096, 16],
  [4096, 100],
  [64 << 10, 16],
  [1 << 20, 3],
])('the pool reuses collected buffers of %i bytes, %i at a time, before new memory', async (bytes, count) => {
  const { stdout, stderr } = await runScript(`
    import { setImmediate as turn } from 'node:timers/promises';
    import { allocate, locationOf } from '#lib/disk/memory/buffers.js';
    const regions = new Set();
    const litter = () => {
      for (let index = 0; index < ${count}; index++) regions.add(locationOf(allocate(${bytes})).region);
    };
    for (let round = 0; round < 40; round++) {
      litter();
      // V8 frees buffers in the background, and the second collection waits for that.
      gc();
      gc();
      await turn();
      await turn();
    }
    console.log(regions.size);`);
  expect(stderr).toBe('');
  expect(Number(stdout)).toBeGreaterThanOrEqual(count);
  expect(Number(stdout)).toBeLessThanOrEqual(count + Math.floor(STRIDE_BYTES / bytes));
});

test.each([
  ['making buffers', 'for (;;) disk.release(disk.allocate(4096));'],
  ['making slabs', 'for (;;) disk.release(disk.allocate(5 << 20));'],
])('a worker that is terminated while %s leaves no slab mapped', async (_, loop) => {
  const source = `
    import { parentPort, workerData } from 'node:worker_threads';
    const { open } = await import(workerData);
    const disk = await open('null:');
    disk.allocate(4096);
    parentPort.postMessage(0);
    ${loop}`;
  const { stdout, stderr } = await runScript(`
    import { once } from 'node:events';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Worker } from 'node:worker_threads';
    import { arenas } from '#lib/base/arena.js';
    const source = new URL('data:text/javascript,' + encodeURIComponent(${JSON.stringify(source)}));
    for (let index = 0; index < 20; index++) {
      const worker = new Worker(source, { workerData: import.meta.resolve('qpair'), execArgv: [] });
      await once(worker, 'message');
      await sleep(2);
      await worker.terminate();
    }
    // An arena takes the lowest id that no mapped arena has.
    console.log(JSON.stringify(Array.from({ length: 64 }, () => new (arenas().Arena)(4096)).map(({ id }) => id)));`);
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual([...Array(64).keys()]);
});
