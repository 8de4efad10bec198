// The files of a thread share its queues, and each disk keeps what is its own.
import { writeFileSync } from 'node:fs';
import { setImmediate as turn } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { jsonOfScript } from '../support/child.js';
import { confined } from '../support/confine.js';
import { FILE_ENGINES } from '../support/engines.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { newFile, openForTest } from '../support/files.js';
import { INTERFACES } from '../support/interfaces.js';
import { PORTABLE_POLICIES } from '../support/policies.js';
import { scratchDirectory } from '../support/scratch.js';
import { MEASURED, submissions, tracer } from '../support/strace.js';

const PRELUDE = `
  import assert from 'node:assert/strict';
  import fs from 'node:fs';
  import { pipeline } from 'node:stream/promises';
  import { open } from 'qpair';
  const descriptors = () => fs.readdirSync('/proc/self/fd').length;
`;

describe('descriptors', () => {
  test.for(FILE_ENGINES)(
    'each file on %s takes one, under every policy, beside a few that are shared',
    async (engine) => {
      const ways = [{ direct: false }, { write: false }, ...PORTABLE_POLICIES.map((policy) => ({ policy }))];
      const paths = Array.from({ length: 8 }, () => newFile(Buffer.alloc(8192)));
      const { added, shared } = await jsonOfScript(`${PRELUDE}
      const paths = ${JSON.stringify(paths)};
      async function use(path, way) {
        const disk = await open(path, { engine: '${engine}', write: true, ...way });
        const buffer = disk.allocate(4096);
        await disk.read(buffer, 0);
        if (way.write !== false) await disk.write(buffer, 4096);
        return disk;
      }
      // The shared ones are made as they are first needed, so the file's own are told apart by what they lead to.
      const links = () => fs.readdirSync('/proc/self/fd').map((fd) => {
        try { return fs.readlinkSync('/proc/self/fd/' + fd); } catch { return ''; }
      });
      const atStart = descriptors();
      const added = [];
      let shared = 0;
      for (const way of ${JSON.stringify(ways)}) {
        const disks = [];
        for (const path of paths) disks.push(await use(path, way));
        if (disks[0].info.polling !== 'device') {
          added.push(...paths.map((path) => links().filter((link) => link === path).length));
          shared = Math.max(shared, descriptors() - atStart - paths.length);
        }
        for (const disk of disks) await disk.close();
      }
      console.log(JSON.stringify({ added, shared }));`);
      expect([...new Set(added)]).toEqual([1]);
      // They are two rings, an eventfd and the waker's copy of it, a timer, and the guard's count of uevents.
      expect(shared).toBeLessThanOrEqual(6);
    },
  );

  test('a direct file takes a second one only once a stream has written part of a page', async () => {
    const counts = await jsonOfScript(`${PRELUDE}
      async function countsOf(path) {
        const before = descriptors();
        const disk = await open(path, { write: true });
        const counts = [descriptors()];
        for (const length of [128 << 10, 100, 200]) {
          await pipeline([Buffer.alloc(length, 1)], disk.createWriteStream());
          counts.push(descriptors());
        }
        await disk.close();
        return [...counts, descriptors()].map((count) => count - before);
      }
      // The first file makes what the thread shares.
      await countsOf(${JSON.stringify(newFile(''))});
      console.log(JSON.stringify(await countsOf(${JSON.stringify(newFile(''))})));`);
    expect(counts).toEqual([1, 1, 2, 2, 0]);
  });
});

describe('a thousand files', () => {
  const folder = scratchDirectory();
  beforeAll(() => {
    for (let index = 0; index < 1000; index++) writeFileSync(`${folder}/${index}`, Buffer.alloc(512, `${index},`));
  });

  const openAll = (options) => `${PRELUDE}
    const disks = [];
    for (let index = 0; index < 1000; index++) {
      disks.push(await open(${JSON.stringify(folder)} + '/' + index, ${JSON.stringify(options)}));
    }
    const { blockSize } = disks[0].info;
    const memory = disks[0].allocate(1000 * blockSize);
    const buffers = disks.map((_, index) => memory.subarray(index * blockSize, (index + 1) * blockSize));
    async function readAll() {
      memory.fill(0);
      await Promise.all(disks.map((disk, index) => disk.read(buffers[index], 0)));
      return buffers.every((buffer, index) => buffer.subarray(0, 512).equals(Buffer.alloc(512, index + ',')));
    }`;

  test.for([
    [{ engine: 'io_uring' }, 'io_uring_enter'],
    [{ engine: 'io_uring', direct: false }, 'io_uring_enter'],
    // With direct I/O, AIO holds back what could find the drive's tags taken.
    [{ engine: 'aio', direct: false }, 'io_submit'],
  ])('that are read in one tick with %j take one %s', async ([options, call], context) => {
    const trace = tracer(context, [call]);
    // The first round also has the kernel write the new files back.
    const source = `${openAll(options)}${MEASURED}
      await readAll();
      await measured(async () => assert.ok(await readAll()));
      console.log(disks.length);`;
    await jsonOfScript(source, { prefix: trace.prefix });
    const counts = submissions(trace.calls());
    expect({ calls: counts.length, first: counts[0] }).toEqual({ calls: 1, first: 1000 });
  });

  test('work for an ordinary user with 8 MiB of memlock, on registered memory', async () => {
    // Locked memory is charged to the user, so root becomes one that no other test is. It may still read any file.
    const caps = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'];
    const user = process.getuid() === 0 ? ['setpriv', '--reuid=54322', '--regid=54322', '--clear-groups', ...caps] : [];
    const source = `${openAll({})}
      const right = await readAll();
      const distinct = (of) => [...new Set(disks.flatMap(of))];
      console.log(JSON.stringify({
        right,
        engines: distinct(({ info }) => info.engine),
        warnings: distinct(({ info }) => info.warnings),
        unregistered: distinct((disk) => disk.stats().engine.unregisteredTransfers),
        pinned: !/VmPin:\\s+0 kB/.test(fs.readFileSync('/proc/self/status', 'utf8')),
      }));`;
    const result = await jsonOfScript(source, { prefix: [...confined(`memlock=${8 << 20}`), ...user] });
    expect(result).toEqual({ right: true, engines: ['io_uring'], warnings: [], unregistered: [0], pinned: true });
  });
});

const deviceFor = sharedFaultyDevice(afterAll, { kind: 'raw' });

describe.for(FILE_ENGINES)('two disks on %s', (engine) => {
  const data = noise('two', 65_536);
  /** Reads with gaps between them, which the kernel does not merge. */
  const readsOf = (disk, count, start = 0) =>
    Promise.all(Array.from({ length: count }, (_, index) => disk.read(disk.allocate(4096), start + index * 16_384)));

  function pauseReads(device) {
    device.pause({ ops: ['read'] });
    onTestFinished(() => device.resume());
  }

  /** Lets the drive finish what it holds, without a turn of the event loop. */
  function finishUnseen(device) {
    const { read, held } = device.state();
    device.resume();
    while (device.state().read < read + held);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
  }

  test('keep their own depth, policy and counts', async (context) => {
    const device = await deviceFor(context);
    const shallow = await openForTest(device.target, { engine, depth: 2 });
    const deep = await openForTest(device.target, { engine, depth: 5, policy: 'cinterrupts' });
    pauseReads(device);
    const reads = [readsOf(shallow, 9), readsOf(deep, 8, 1 << 20)];
    await device.until(({ held }) => held >= 7);
    expect([shallow.stats(), deep.stats(), device.state()]).toMatchObject([
      { inFlight: 2, waiting: 7 },
      { inFlight: 5, waiting: 3 },
      { held: 7 },
    ]);
    device.resume();
    await Promise.all(reads);
    expect([shallow.stats(), deep.stats()]).toMatchObject([
      { reads: 9, bytesRead: 9 * 4096 },
      { reads: 8, bytesRead: 8 * 4096 },
    ]);
    expect([shallow.info.policy, deep.info.policy]).toEqual(['interrupt', 'cinterrupts']);
  });

  test.for(['a blocking call', 'a batch'])("settle one's promises after %s on the other", async (api, context) => {
    const blocking = await openForTest(newFile(data), { engine });
    const device = await deviceFor(context);
    const promising = await openForTest(device.target, { engine });
    pauseReads(device);
    const reads = readsOf(promising, 4);
    await device.until(({ held }) => held === 4);
    finishUnseen(device);
    const buffer = blocking.allocate(data.length);
    expect(INTERFACES[api](blocking, 'read', buffer, 0)).toBe(data.length);
    assertSameBytes(buffer, data, api);
    expect(await reads).toEqual(Array(4).fill(4096));
  });

  test.for(['a blocking call', 'a promise'])("list one's batch after %s on the other", async (api, context) => {
    const other = await openForTest(newFile(data), { engine });
    const device = await deviceFor(context);
    const batched = await openForTest(device.target, { engine });
    pauseReads(device);
    const batch = batched.batch();
    batch.read(3, batched.allocate(4096), 0);
    batch.submit();
    await device.until(({ held }) => held === 1);
    finishUnseen(device);
    expect(await INTERFACES[api](other, 'read', other.allocate(4096), 0)).toBe(4096);
    await turn();
    expect([batch.wait(1, 10_000), batch.completed[0], batch.result(3)]).toEqual([1, 3, 4096]);
  });

  test("close apart, and the other's request still keeps the process alive", async (context) => {
    const device = await deviceFor(context);
    const result = await jsonOfScript(`${PRELUDE}
      import { Controls } from './test/support/faulty-device.js';
      const device = new Controls(${JSON.stringify(device.control)});
      const options = { engine: '${engine}' };
      const closing = await open(${JSON.stringify(newFile(data))}, options);
      const staying = await open(${JSON.stringify(device.target)}, options);
      await closing.read(closing.allocate(4096), 0);
      device.pause({ ops: ['read'], atMostMs: 10_000 });
      const held = staying.read(closing.allocate(4096), 0);
      await device.until(({ held }) => held > 0);
      await closing.close();
      const { paused } = device.state();
      // The drive resumes by itself, when nothing else is left in the event loop.
      device.pause({ ops: ['read'], atMostMs: 50 });
      console.log(JSON.stringify([paused, await held, await staying.read(staying.allocate(4096), 0)]));
      await staying.close();`);
    expect(result).toEqual([true, 4096, 4096]);
  });
});
