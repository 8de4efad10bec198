import assert from 'node:assert/strict';
import { randomBytes, randomFillSync } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { open } from 'qpair';
import { createTestDevice } from 'qpair/testing';
import { insisting, MODES, mountNew, nullBlk, qpairJson, withDisk } from './support/disks.js';
import { drive, interruptCount, kernelAtLeast, run } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';

const EVERY_KERNEL = { everyKernel: true };
const READS = 50;

const INTERFACES = {
  'blocking calls'(disk, buffer) {
    for (let read = 0; read < READS; read++) assert.equal(disk.readSync(buffer, read * 4096), 4096);
  },
  'the batch interface'(disk, buffer) {
    const batch = disk.batch();
    for (let read = 0; read < READS; read++) {
      batch.read(0, buffer, read * 4096);
      assert.equal(batch.wait(), 1);
      assert.equal(batch.result(0), 4096);
    }
    batch.close();
  },
  async promises(disk, buffer) {
    for (let read = 0; read < READS; read++) assert.equal(await disk.read(buffer, read * 4096), 4096);
  },
};

for (const node of ['block', 'generic']) {
  for (const policy of MODES) {
    const polled = policy !== 'interrupt';
    test(`${policy} on the ${node} node raises ${polled ? 'no ' : ''}interrupts`, EVERY_KERNEL, async () => {
      const small = await drive('small');
      const isUnsafe = polled && node === 'generic' && !kernelAtLeast(6, 8);
      await withDisk(small[node], { policy: isUnsafe ? insisting(policy) : policy }, async (disk) => {
        assert.equal(disk.info.polling, polled ? 'device' : 'none');
        for (const [name, read] of Object.entries(INTERFACES)) {
          const before = interruptCount(small);
          await read(disk, disk.allocate(4096));
          const raised = interruptCount(small) - before;
          assert.ok(polled ? raised === 0 : raised >= READS / 2, `${name} raised ${raised} interrupts`);
        }
        if (isUnsafe) assert.match(disk.info.warnings.join(), /can panic.*Linux 6\.8 or later/);
        else assert.doesNotMatch(disk.info.warnings.join(), /polled/);
      });
    });

    test(`${policy} on the ${node} node flushes, writes durably and trims`, EVERY_KERNEL, async () => {
      const large = await drive('large');
      await withDisk(large[node], { policy, write: true }, async (disk) => {
        const [data, position] = [randomBytes(3 * 65536), 2 ** 32];
        await disk.write(data, position, { durable: true });
        disk.writeSync(data, position, { durable: true });
        await disk.trim(position + 65536, 65536);
        await disk.flush();
        disk.flushSync();
        const found = disk.allocate(data.length);
        await disk.read(found, position);
        assert.ok(found.equals(data.fill(0, 65536, 2 * 65536)), 'only the trimmed blocks read as zeros');
      });
    });
  }
}

test(
  'a durable write carries FUA, and a flush and a trim reach the drive as commands',
  EVERY_KERNEL,
  async ({ after }) => {
    const traceOf = traceEvents(['nvme/nvme_setup_cmd'], after);
    const small = await drive('small');
    for (const target of [small.block, small.generic]) {
      for (const policy of MODES) {
        await withDisk(target, { policy, write: true }, async (disk) => {
          const commands = await traceOf(async () => {
            await disk.write(disk.allocate(4096), 8192, { durable: true });
            await disk.trim(8192, 4096);
            await disk.flush();
          });
          const expected = /nvme_cmd_write slba=16, len=7, ctrl=0x4000.*nvme_cmd_dsm.*nvme_cmd_flush/s;
          assert.match(commands, expected, `${policy} on ${target}:\n${commands}`);
        });
      }
    }
  },
);

test(
  'without poll queues, poll spins on the ring and says so, and the others refuse',
  EVERY_KERNEL,
  async ({ after }) => {
    const loop = await createTestDevice({ kind: 'loop' });
    after(() => loop.remove());
    await withDisk(loop.target, { policy: 'poll' }, async (disk) => {
      assert.equal(await disk.read(disk.allocate(4096), 0), 4096);
      assert.equal(disk.info.polling, 'ring');
      assert.match(disk.info.warnings.join(), /poll queues/);
    });
    const refusal = { code: 'ERR_QPAIR_UNSUPPORTED', message: /poll queues/ };
    await assert.rejects(open(loop.target, { policy: { name: 'poll', device: true } }), refusal);
    if (kernelAtLeast(6, 13)) await assert.rejects(open(loop.target, { policy: 'hybrid' }), refusal);
  },
);

test(
  'poll leaves a passthrough drive unpolled where that can panic the kernel, and says so',
  EVERY_KERNEL,
  async () => {
    await withDisk((await drive('small')).generic, { policy: 'poll' }, ({ info }) => {
      const isSafe = kernelAtLeast(6, 8);
      assert.equal(info.polling, isSafe ? 'device' : 'ring');
      assert.equal(/ring is polled in place of the device.*can panic/.test(info.warnings.join()), !isSafe);
    });
  },
);

test('hybrid opens only where the kernel has it, and elsewhere blames the kernel', EVERY_KERNEL, async () => {
  const { block, generic } = await drive('small');
  for (const target of [block, generic]) {
    const opening = withDisk(target, { policy: 'hybrid' }, (disk) => disk.info.policy);
    if (kernelAtLeast(6, 13)) assert.equal(await opening, 'hybrid');
    else await assert.rejects(opening, { code: 'ERR_QPAIR_UNSUPPORTED', message: /kernel.*6\.13/ });
  }
});

test('large and deep transfers are polled too', EVERY_KERNEL, async () => {
  const small = await drive('small');
  for (const target of [small.block, small.generic]) {
    await withDisk(target, { policy: insisting('poll'), write: true, depth: 256 }, async (disk) => {
      const [data, found] = [randomFillSync(disk.allocate(2 ** 22)), disk.allocate(2 ** 22)];
      const before = interruptCount(small);
      await disk.write(data, 512);
      const parts = Array.from({ length: 256 }, (_, part) => found.subarray(part * 16384, (part + 1) * 16384));
      await disk.readMany(parts.map((buffer, part) => ({ buffer, position: 512 + part * 16384 })));
      assert.ok(found.equals(data));
      assert.equal(interruptCount(small), before);
    });
  }
});

test('a polled transfer that the kernel must split still completes', EVERY_KERNEL, async ({ after }) => {
  const { block, name } = await nullBlk(after);
  await withDisk(block, { policy: 'poll', write: true }, async (disk) => {
    // It stands for the limits that qpair cannot foresee, such as a drive's stripes under a file system.
    fs.writeFileSync(`/sys/block/${name}/queue/max_sectors_kb`, '16');
    const [data, found] = [randomBytes(2 ** 22), disk.allocate(2 ** 22)];
    await disk.write(data, 0);
    assert.equal(disk.readSync(found, 0), data.length);
    assert.ok(found.equals(data));
  });
});

test('a file on a drive with poll queues is polled', EVERY_KERNEL, async ({ after }) => {
  const first = await drive('first');
  mountNew(first.block, after);
  await withDisk('/mnt/data', { policy: 'poll', write: true, create: true }, async (disk) => {
    const data = randomBytes(2 ** 22);
    await disk.write(data, 0);
    run('sync', '--file-system', '/mnt');
    const before = interruptCount(first);
    await INTERFACES.promises(disk, disk.allocate(4096));
    assert.equal(interruptCount(first), before);
    assert.equal(disk.info.polling, 'device');
    assert.ok(fs.readFileSync('/mnt/data').equals(data));
  });
});

for (const policy of MODES.slice(1)) {
  test(`${policy} serves timers and sockets under load, and does not spin when idle`, async ({ after }) => {
    const server = createServer((socket) => socket.end('served')).listen(0, '127.0.0.1');
    after(() => server.close());
    await once(server, 'listening');
    await withDisk((await drive('small')).block, { policy }, async (disk) => {
      let loaded = true;
      const readers = Array.from({ length: 8 }, async () => {
        for (const buffer = disk.allocate(4096); loaded; ) await disk.read(buffer, 0);
      });
      // The readers stop only after these, so a poll that starved the event loop would never end.
      await setTimeout(20);
      assert.equal(String(await once(connect(server.address().port, '127.0.0.1'), 'data')), 'served');
      loaded = false;
      await Promise.all(readers);
      const { systemCalls } = disk.stats();
      await setTimeout(50);
      assert.equal(disk.stats().systemCalls, systemCalls);
    });
  });
}

test('qpair bench polls when told to, through either interface and either node', async () => {
  const small = await drive('small');
  const jobs = [
    ['--name=poll', `--filename=${small.generic}`, '--policy=poll'],
    ['--name=hipri', `--filename=${small.block}`, '--hipri', '--api=promise'],
    ['--name=hybrid', `--filename=${small.block}`, '--policy=hybrid'],
  ];
  const before = interruptCount(small);
  const report = await qpairJson('bench', '--direct=1', '--rw=randread', '--size=256k', ...jobs.flat());
  assert.equal(interruptCount(small), before);
  assert.deepEqual(
    report.jobs.map(({ read, qpair }) => [read.total_ios, qpair.engine, qpair.policy, qpair.polling, qpair.api]),
    [
      [64, 'passthrough', 'poll', 'device', 'loop'],
      [64, 'io_uring', 'poll', 'device', 'promise'],
      [64, 'io_uring', 'hybrid', 'device', 'loop'],
    ],
  );
});
