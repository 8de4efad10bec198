// What qpair cannot drive is refused at open, and the path that the error names does work.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { diagnose, open, serve } from 'qpair';
import { findNamespace } from '#lib/backends/passthrough/nodes.js';
import { MEMORY, spawnTarget } from '../fabrics/targets.js';
import { withDisk } from './support/disks.js';
import { drive, kernelAtLeast, run, until } from './support/system.js';
import { test } from './support/test.js';
import { addressFlags, findDrive, NQN, shell } from './tcp/linux-host.js';
import { boundDrive, NOBODY } from './vfio/support.js';

const EVERY_KERNEL = { everyKernel: true };
const BLOCK = 4096;

const refusal = (target) =>
  open(target).then(
    (disk) => disk.close().then(() => assert.fail(`${target} opened`)),
    (error) => error,
  );
const offered = ({ cure }) => /use (\/dev\/\w+)/.exec(cure)?.[1];

async function assertKeepsData(disk) {
  const [data, buffer] = [randomBytes(BLOCK), disk.allocate(BLOCK)];
  await disk.write(data, 0);
  await disk.read(buffer, 0);
  assert.deepEqual(buffer, data);
}

/** The process loses its capabilities with its effective user. */
async function withoutRoot(nodes, body) {
  run('chown', NOBODY, ...nodes);
  process.seteuid(NOBODY);
  try {
    return await body();
  } finally {
    process.seteuid(0);
    run('chown', 0, ...nodes);
  }
}

/** The nodes that Linux's host makes for a target of ours, which has no effects log. */
async function connectedDrive(after, port) {
  after(() => shell(`nvme disconnect -n ${NQN}`));
  await shell(`modprobe nvme-tcp; nvme connect ${addressFlags(port)} -n ${NQN}`);
  const block = await until('the remote drive', findDrive);
  return { block, generic: `/dev/${(await until('its generic node', () => findNamespace(block))).generic}` };
}

for (const name of ['metadata', 'protected']) {
  test(`passthrough refuses the ${name} format, and names a block device that works`, EVERY_KERNEL, async () => {
    const { block, generic } = await drive(name);
    const error = await refusal(generic);
    assert.match(error.reason, /8 bytes of metadata a block/);
    assert.doesNotMatch(error.cure, /erases/);
    assert.equal(offered(error), block);
    await withDisk(block, { write: true }, assertKeepsData);
  });
}

test('both nodes refuse a format that the kernel cannot drive either', EVERY_KERNEL, async () => {
  const { block, generic } = await drive('extended');
  assert.equal(run('blockdev', '--getsize64', block).trim(), '0');
  for (const target of [block, generic]) {
    const error = await refusal(target);
    assert.equal(error.code, 'ERR_QPAIR_UNSUPPORTED');
    assert.match(error.message, /16 bytes of metadata within each block; no other path .* erases the namespace/);
  }
  assert.match((await refusal(block)).reason, /has 0 bytes/);
});

test('vfio:// offers the block device for metadata and for zones', async ({ after }) => {
  const { namespaceId } = await drive('zoned');
  const { address, target } = await boundDrive('metadata', after);
  for (const refused of [target, `vfio://${address}/${namespaceId}`]) {
    assert.match((await refusal(refused)).cure, new RegExp(`use the block device that "qpair unbind ${address}"`));
  }
});

test('a loop device with no file opens, with a warning', async () => {
  await withDisk(run('losetup', '--find').trim(), { write: false }, ({ info }) =>
    assert.match(info.warnings.join(), /has 0 bytes; attach a file/),
  );
});

test('a zoned namespace is read through its block device, and written there in order', EVERY_KERNEL, async () => {
  const { block, generic } = await drive('zoned');
  const error = await refusal(generic);
  assert.match(error.reason, /zoned command set/);
  assert.equal(offered(error), block);
  run('blkzone', 'reset', block);
  await withDisk(block, {}, async (disk) => {
    assert.equal(await disk.read(disk.allocate(BLOCK), 5 * BLOCK), BLOCK);
    assert.deepEqual(disk.info.warnings, []);
  });
  await withDisk(block, { write: true }, async (disk) => {
    assert.match(disk.info.warnings.join(), /is zoned/);
    await assertKeepsData(disk);
    await assert.rejects(assertKeepsData(disk), { code: 'EIO', message: /write pointer.*blkzone reset/ });
  });
  run('blkzone', 'reset', block);
  await withDisk(block, { write: true }, assertKeepsData);
});

test('without root, passthrough explains a zone that refuses a write', async () => {
  const { block, generic } = await drive('zoned');
  run('blkzone', 'reset', block);
  await withoutRoot([block, generic], () =>
    withDisk(generic, { write: true }, async (disk) => {
      assert.match(disk.info.warnings.join(), /is zoned/);
      await assertKeepsData(disk);
      await assert.rejects(assertKeepsData(disk), /not at its zone's write pointer/);
    }),
  );
});

test('without root, a drive that has no effects log is refused at open', EVERY_KERNEL, async ({ after }) => {
  // The doctor reads sysfs with blocking calls, and some of those wait for the target, so that needs its own process.
  const { port, stop } = await spawnTarget(MEMORY, `--nqn=${NQN}`, '--write');
  after(() => stop());
  const { block, generic } = await connectedDrive(after, port);
  await withDisk(generic, { write: true }, assertKeepsData);
  await withoutRoot([block, generic], async () => {
    const error = await refusal(generic);
    assert.equal(error.code, 'EACCES');
    assert.match(error.reason, kernelAtLeast(6, 2) ? /effects log/ : /keeps all NVMe commands for root/);
    assert.equal(offered(error), block);
    await withDisk(block, {}, async (disk) => assert.equal(await disk.read(disk.allocate(BLOCK), 0), BLOCK));
    const { engines, controllers } = await diagnose(generic);
    const working = engines.filter(({ works }) => works).map(({ target }) => target);
    assert.deepEqual([working, controllers[0].transport], [[block, block, block], 'tcp']);
    assert.equal(engines.find(({ name }) => name === 'passthrough').cure, error.cure);
  });
});

// Linux drives blocks that are larger than a page from 6.15.
test('the path that is named for blocks of 16 KiB reads them', EVERY_KERNEL, async ({ after }) => {
  const served = await open(MEMORY);
  const server = await serve(served, { port: 0, nqn: NQN, blockSize: 16_384 });
  after(() => server.close().then(() => served.close()));
  const { block, generic } = await connectedDrive(after, server.info.port);
  const isEmpty = run('blockdev', '--getsize64', block).trim() === '0';
  const target = isEmpty ? offered(await refusal(block)) : block;
  assert.equal(target, kernelAtLeast(6, 15) ? block : generic);
  await withDisk(target, {}, async (disk) => assert.equal(await disk.read(disk.allocate(16_384), 0), 16_384));
});
