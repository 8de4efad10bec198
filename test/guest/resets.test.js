// Passthrough waits, as the block device does, while the kernel has no path to a namespace.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { basename } from 'node:path';
import { diagnose, open } from 'qpair';
import { pathWait } from '#lib/backends/passthrough/paths.js';
import { attribute, entries } from '#lib/base/os/sysfs.js';
import { withDisk } from './support/disks.js';
import { drive, FAILING_POSITION, interruptCount, kernelAtLeast, until } from './support/system.js';
import { test } from './support/test.js';
import { addressFlags, shell } from './tcp/linux-host.js';
import { NQN, startNvmet } from './tcp/nvmet.js';

const EVERY_KERNEL = { everyKernel: true };
const BLOCK = 4096;
const ANA_STATE = '/sys/kernel/config/nvmet/ports/1/ana_groups/1/ana_state';

const driver = (action, { address }) => fs.promises.writeFile(`/sys/bus/pci/drivers/nvme/${action}`, address);
const reset = ({ controller }) =>
  fs.promises.writeFile(`/sys/class/nvme/${basename(controller)}/reset_controller`, '1');

/** Takes a port of the dual-ported drive from the kernel's driver, for the length of a test. */
async function removePort(port, after) {
  const removed = await drive('shared', port);
  await driver('unbind', removed);
  after(() => driver('bind', removed).then(() => drive('spare', port)));
}

/** Writes, flushes and checks blocks, eight at a time, from before `disturb` starts until after it has ended. */
async function underLoad(disk, disturb) {
  const buffers = Array.from({ length: 8 }, () => disk.allocate(BLOCK));
  const check = async (buffer, index) => {
    const data = randomBytes(BLOCK);
    buffer.set(data);
    await disk.write(buffer, index * BLOCK);
    if (index === 0) await disk.flush();
    await disk.read(buffer.fill(0), index * BLOCK);
    assert.ok(buffer.equals(data));
  };
  await Promise.all(buffers.map(check));
  const fallbacks = () => [[...disk.info.warnings], disk.stats().engine.unregisteredTransfers];
  const before = fallbacks();
  let isOver = false;
  const load = buffers.map(async (buffer, index) => {
    while (!isOver) await check(buffer, index);
  });
  await Promise.all([...load, disturb().finally(() => (isOver = true))]);
  await Promise.all(buffers.map(check));
  assert.deepEqual(fallbacks(), before);
}

for (const policy of ['interrupt', 'poll']) {
  test(`a multipath namespace's only path is reset under load, under ${policy}`, EVERY_KERNEL, async ({ after }) => {
    await removePort(1, after);
    const shared = await drive('shared');
    await withDisk(shared.generic, { write: true, policy }, async (disk) => {
      if (policy === 'poll') assert.equal(disk.info.polling, kernelAtLeast(6, 8) ? 'device' : 'ring');
      await underLoad(disk, () =>
        until('a request to meet a reset', () => reset(shared).then(() => disk.stats().retries)),
      );
    });
  });
}

test('requests fail with ENODEV when the last path is removed', async ({ after }) => {
  await removePort(1, after);
  await withDisk((await drive('shared')).generic, {}, async (disk) => {
    await removePort(0, after);
    await assert.rejects(disk.read(disk.allocate(BLOCK), 0), { code: 'ENODEV', message: /removed/ });
    assert.equal(disk.stats().retries, 0);
  });
});

test('an inaccessible path is waited for, but not for ever', async ({ after }) => {
  startNvmet(after);
  await shell(`modprobe nvme-tcp; nvme connect ${addressFlags(4420)} -n ${NQN}`);
  after(() => shell(`nvme disconnect -n ${NQN}`));
  const isOurs = (name) => attribute('/sys/class/nvme-generic', name, 'device/subsysnqn') === NQN;
  const generic = `/dev/${await until('the remote drive', () => entries('/sys/class/nvme-generic').find(isOurs))}`;
  const setState = (state) => fs.writeFileSync(ANA_STATE, state);
  after(() => setState('optimized'));

  const patient = await open(generic, { write: true });
  after(() => patient.close());
  const { timeoutMs } = pathWait;
  after(() => (pathWait.timeoutMs = timeoutMs));
  pathWait.timeoutMs = 300;
  const hasty = await open(generic, { depth: 1 });
  after(() => hasty.close());
  const buffer = hasty.allocate(BLOCK);
  const failure = { code: 'ERR_QPAIR_NVME_PATH', message: /no working path to the namespace for 0.3 s; see/ };

  await underLoad(patient, async () => {
    setState('inaccessible');
    const reads = Array.from({ length: 20 }, () => hasty.read(buffer, 0).catch((error) => error));
    const errors = await Promise.all(reads);
    for (const error of errors) assert.match(error.message, failure.message);
    // The requests that were in line do not each wait again.
    assert.ok(errors.filter(({ message }) => /tries/.test(message)).length < errors.length / 2);
    assert.throws(() => hasty.readSync(buffer, 0), failure);
    await assert.rejects(open(generic), failure);
    const { engines } = await diagnose(generic);
    for (const { cause } of engines.slice(0, 4))
      assert.match(cause, /no working path.*nvme\d+ has the ANA state "inaccessible"/);
    pathWait.timeoutMs = timeoutMs;
    const opening = withDisk(generic, {}, (disk) => disk.read(buffer, 0));
    const { retries } = patient.stats();
    await until('more retries', () => patient.stats().retries > retries + 8);
    setState('optimized');
    assert.equal(await opening, BLOCK);
  });
  assert.equal(await hasty.read(buffer, 0), BLOCK);
});

test('a status that allows it is tried six times', async () => {
  const failing = await drive('failing');
  await withDisk(failing.generic, {}, async (disk) => {
    const buffer = disk.allocate(BLOCK);
    await disk.read(buffer, 0);
    const before = interruptCount(failing);
    await assert.rejects(disk.read(buffer, FAILING_POSITION), {
      code: 'ERR_QPAIR_NVME_READ_ERROR',
      message: /in 6 tries/,
    });
    assert.equal(interruptCount(failing) - before, 6);
  });
});
