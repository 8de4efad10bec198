import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { QpairError } from 'qpair';
import { MODES, nullBlk, withDisk } from './support/disks.js';
import { drive, FAILING_POSITION, kernelAtLeast, run, until } from './support/system.js';
import { test } from './support/test.js';

const EVERY_KERNEL = { everyKernel: true };
const BLOCK = 4096;
const BLOCKS = 32;
const DATA = randomBytes(BLOCKS * BLOCK);
const blockOf = (index) => DATA.subarray(index * BLOCK, (index + 1) * BLOCK);

/** Writes and reads many blocks at once. Only the one at `FAILING_POSITION` may fail, and with these codes. */
async function checkOneBadBlock(disk, codes) {
  const bad = BLOCKS / 2;
  // With gaps, since the kernel merges requests that touch, and they then fail together.
  const position = (index) => FAILING_POSITION + (index - bad) * 2 * BLOCK;
  const buffers = Array.from({ length: BLOCKS }, () => disk.allocate(BLOCK));
  const outcomes = (request) => Promise.all(buffers.map((_, index) => request(index).catch((error) => error.code)));
  const expected = (code) => buffers.map((_, index) => (index === bad ? code : BLOCK));
  assert.deepEqual(await outcomes((index) => disk.write(blockOf(index), position(index))), expected(codes.write));
  assert.deepEqual(await outcomes((index) => disk.read(buffers[index], position(index))), expected(codes.read));
  assert.ok(buffers.every((buffer, index) => index === bad || buffer.equals(blockOf(index))));

  const failure = { name: 'QpairError', code: codes.read, message: new RegExp(`position ${FAILING_POSITION}`) };
  assert.throws(() => disk.readSync(buffers[0], FAILING_POSITION), failure);
  // A transfer that is split must not pass as short.
  await assert.rejects(disk.read(disk.allocate(2 * FAILING_POSITION), 0), { code: codes.read });
  const batch = disk.batch();
  batch.read(0, buffers[0], FAILING_POSITION);
  batch.read(1, buffers[1], position(0));
  assert.equal(batch.wait(2), 2);
  assert.throws(() => batch.result(0), failure);
  assert.equal(batch.result(1), BLOCK);
  batch.close();
}

const OPTIONS = {
  aio: { engine: 'aio' },
  threads: { engine: 'threads' },
  ...Object.fromEntries(MODES.map((policy) => [policy, { policy }])),
};

for (const [name, options] of Object.entries(OPTIONS)) {
  test(`a bad block of null_blk fails only its own requests, under ${name}`, EVERY_KERNEL, async ({ after }) => {
    const { block, configure } = await nullBlk(after);
    configure('badblocks', `+${FAILING_POSITION / 512}-${FAILING_POSITION / 512}`);
    await withDisk(block, { ...options, write: true }, (disk) => checkOneBadBlock(disk, { read: 'EIO', write: 'EIO' }));
  });
}

for (const policy of MODES) {
  test(`an NVMe status becomes a named error, under ${policy}`, EVERY_KERNEL, async () => {
    const codes = { read: 'ERR_QPAIR_NVME_READ_ERROR', write: 'ERR_QPAIR_NVME_WRITE_FAULT' };
    await withDisk((await drive('failing')).generic, { policy, write: true }, (disk) => checkOneBadBlock(disk, codes));
  });
}

// Linux 6.1 panics if it polls for a command whose failure it has just found while it polled for another.
for (const policy of ['poll', 'lhp', 'pas', 'dpas']) {
  test(`many commands fail at once on the generic node, under ${policy}`, EVERY_KERNEL, async () => {
    await withDisk((await drive('failing')).generic, { policy }, async (disk) => {
      const buffer = disk.allocate(BLOCK);
      for (let round = 0; round < 5; round++) {
        const reads = Array.from({ length: 8 }, () => disk.read(buffer, FAILING_POSITION).catch(({ code }) => code));
        assert.deepEqual(await Promise.all(reads), Array(8).fill('ERR_QPAIR_NVME_READ_ERROR'));
      }
    });
  });
}

/** Rewrites and reads one block until a request fails, and returns the error. */
async function loadUntilFailure(disk, index) {
  const buffer = disk.allocate(BLOCK);
  for (;;) {
    try {
      assert.equal(await disk.write(blockOf(index), index * BLOCK), BLOCK);
      assert.equal(await disk.read(buffer.fill(0), index * BLOCK), BLOCK);
      assert.ok(buffer.equals(blockOf(index)));
    } catch (error) {
      return error;
    }
  }
}

/** Another process does the removal, since the kernel may hold it up until this one has reaped its requests. */
async function removeUnderLoad(target, options, removal) {
  let removed;
  await withDisk(target, { ...options, write: true }, async (disk) => {
    const load = Promise.all(Array.from({ length: BLOCKS }, (_, index) => loadUntilFailure(disk, index)));
    await until('the load to build up', () => disk.stats().reads > BLOCKS);
    removed = once(spawn('sh', ['-c', removal], { stdio: 'inherit' }), 'exit');
    for (const error of await load) {
      assert.ok(error instanceof QpairError, error);
      assert.match(error.code, /^(EIO|ENODEV|ENXIO|ERR_QPAIR_NVME_[A-Z_]+)$/, error);
    }
    assert.throws(() => disk.readSync(disk.allocate(BLOCK), 0), QpairError);
    assert.equal(disk.stats().inFlight, 0);
  });
  assert.deepEqual(await removed, [0, null]);
}

const REMOVALS = [...Object.keys(OPTIONS).map((name) => ['block', name]), ...MODES.map((name) => ['generic', name])];

/**
 * The commands that take a controller away and bring it back. Linux 6.1 crashes when a drive that was removed from the
 * bus is closed, even by a shell, so there it is taken from its driver.
 */
function unplugging(address) {
  if (kernelAtLeast(6, 2)) return [`echo 1 > /sys/bus/pci/devices/${address}/remove`, 'echo 1 > /sys/bus/pci/rescan'];
  return ['unbind', 'bind'].map((action) => `echo ${address} > /sys/bus/pci/drivers/nvme/${action}`);
}

for (const [node, name] of REMOVALS) {
  test(
    `every request settles when the ${node} node's drive is removed, under ${name}`,
    EVERY_KERNEL,
    async ({ after }) => {
      const large = await drive('large');
      const [remove, restore] = unplugging(large.address);
      after(() => {
        run('sh', '-c', restore);
        return drive('large');
      });
      await removeUnderLoad(large[node], OPTIONS[name], remove);
    },
  );
}
