// Work that the page cache does at once stays on the calling thread. The witnesses are strace and /proc.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { jsonOfScript, THREADS_NAMED } from '../support/child.js';
import { confined } from '../support/confine.js';
import { newFile, openForTest } from '../support/files.js';
import { IMPORT_INTERFACES } from '../support/interfaces.js';
import { callsOn, MEASURED, READ_CALLS, tracer, WRITE_CALLS } from '../support/strace.js';

const COUNT = 8;

/** Makes COUNT buffered transfers through one interface, and tells where they ran. */
async function traceTransfers(context, { op, api, engine = 'auto', limits }) {
  const path = newFile(Buffer.alloc(COUNT * 4096, 'o'));
  const trace = tracer(context, [...READ_CALLS, ...WRITE_CALLS]);
  const source = `${MEASURED}${THREADS_NAMED}${IMPORT_INTERFACES}
    import assert from 'node:assert/strict';
    import { open } from 'qpair';
    const disk = await open(${JSON.stringify(path)}, { engine: '${engine}', direct: false, write: ${op === 'write'} });
    const buffer = disk.allocate(4096).fill('n');
    await measured(async () => {
      for (let block = 0; block < ${COUNT}; block++) {
        assert.equal(await INTERFACES['${api}'](disk, '${op}', buffer, block * 4096), 4096);
      }
    });
    const [poolThreads, ringWorkers] = [await threadsNamed('qpair-io'), await threadsNamed('iou-wrk')];
    console.log(JSON.stringify({ pid: process.pid, engine: disk.info.engine, poolThreads, ringWorkers }));`;
  const prefix = [...trace.prefix, ...(limits ? confined(...limits) : [])];
  const { pid, ...seen } = await jsonOfScript(source, { prefix });
  const calls = callsOn(path, trace.calls());
  const own = calls.filter(({ threadId }) => threadId === pid).map(({ name }) => name);
  return { path, own, others: calls.length - own.length, ...seen };
}

test.for(['a blocking call', 'a batch'])('%s makes a buffered write itself', async (api, context) => {
  const { path, ...seen } = await traceTransfers(context, { op: 'write', api });
  const own = Array(COUNT).fill('pwrite64');
  expect(seen).toEqual({ engine: 'io_uring', own, others: 0, poolThreads: 0, ringWorkers: 0 });
  assertSameBytes(readFileSync(path), Buffer.alloc(COUNT * 4096, 'n'), 'the file');
});

describe('where io_uring is blocked', () => {
  const cachedRead = { op: 'read', api: 'a promise', limits: ['no-uring'] };

  test('a cached read starts no thread', async (context) => {
    const { own, ...seen } = await traceTransfers(context, cachedRead);
    expect(seen).toMatchObject({ engine: 'threads', others: 0, poolThreads: 0 });
    expect(own).toHaveLength(COUNT);
  });

  test('the threads engine, if named, still reads on its pool', async (context) => {
    const seen = await traceTransfers(context, { ...cachedRead, engine: 'threads' });
    expect(seen).toMatchObject({ engine: 'threads', own: [], others: COUNT });
    expect(seen.poolThreads).toBeGreaterThan(0);
  });

  test('a read of which only the start is cached is not cut short', async () => {
    const path = newFile('');
    // A direct write leaves nothing in the page cache.
    await (await openForTest(path, { write: true })).write(noise('partly', 4 << 20), 0);
    const source = `
      import fs from 'node:fs';
      import { open } from 'qpair';
      const path = ${JSON.stringify(path)};
      const disk = await open(path, { direct: false });
      fs.readSync(fs.openSync(path), Buffer.alloc(4096));
      const buffer = disk.allocate(4 << 20);
      console.log(JSON.stringify([await disk.read(buffer, 0), buffer.equals(fs.readFileSync(path))]));`;
    expect(await jsonOfScript(source, { prefix: confined('no-uring') })).toEqual([4 << 20, true]);
  });
});
