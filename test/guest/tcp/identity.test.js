// The namespace's UUID, on real drives and as Linux's host sees it.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename } from 'node:path';
import { open, serve } from 'qpair';
import { nullBlk, partitions, withDisk } from '../support/disks.js';
import { drive, until } from '../support/system.js';
import { test } from '../support/test.js';
import { boundDrive } from '../vfio/support.js';
import { addressFlags, findDrive, NQN, shell } from './linux-host.js';

const refuseWarning = (text) => assert.fail(text);

function uuidOf(target, onWarning = refuseWarning) {
  return withDisk(target, {}, async (disk) => {
    const server = await serve(disk, { port: 0, nqn: NQN, onWarning });
    await server.close();
    return server.info.uuid;
  });
}

test('a drive keeps its UUID by each way to it, and when it swaps names with another', async ({ after }) => {
  const names = ['small', 'large', 'first', 'second'];
  const before = [];
  for (const name of names) {
    const nodes = await drive(name);
    before.push({ ...nodes, uuid: await uuidOf(nodes.block) });
  }
  assert.equal(new Set(before.map(({ uuid }) => uuid)).size, names.length);
  assert.equal(await uuidOf(before[3].generic), before[3].uuid);

  // The kernel gives the lowest free number to the controller that comes first.
  const [low, high] = before.slice(0, 2).sort((a, b) => a.controller.localeCompare(b.controller));
  for (const { address } of [low, high]) await fs.promises.writeFile('/sys/bus/pci/drivers/nvme/unbind', address);
  for (const { address } of [high, low]) await fs.promises.writeFile('/sys/bus/pci/drivers/nvme/bind', address);
  const [lowNow, highNow] = [await drive(low.serial), await drive(high.serial)];
  assert.notEqual(highNow.block, high.block);
  assert.deepEqual([await uuidOf(lowNow.block), await uuidOf(highNow.block)], [low.uuid, high.uuid]);
  assert.equal(await uuidOf((await boundDrive('small', after)).target), before[0].uuid);
});

test('each partition has a UUID of its own', async ({ after }) => {
  const { block } = await drive('first');
  const uuids = [];
  for (const node of [block, ...partitions(block, after)]) uuids.push(await uuidOf(node));
  assert.equal(new Set(uuids).size, 3);
});

test('a drive with no identifier is told from the next, with a warning', async ({ after }) => {
  const warnings = [];
  const uuids = [];
  for (const { block } of [await nullBlk(after), await nullBlk(after)]) {
    uuids.push(await uuidOf(block, (text) => warnings.push(text)));
  }
  assert.notEqual(uuids[0], uuids[1]);
  assert.match(warnings[0], /lasts only until a reboot.*--uuid/);
});

test('Linux goes on with a renamed file and a given UUID, and refuses another file', async ({ after }) => {
  const [mine, moved, copy] = ['mine', 'moved', 'copy'].map((name) => `${tmpdir()}/identity-${name}`);
  let stop;
  let port = 0;
  const restart = async (path, options) => {
    await stop?.();
    const disk = await open(path, { direct: false });
    const server = await serve(disk, { port, nqn: NQN, onWarning: refuseWarning, ...options });
    port = server.info.port;
    stop = () => server.close().then(() => disk.close());
    return server.info.uuid;
  };
  await shell('modprobe nvme-tcp');
  fs.writeFileSync(mine, Buffer.alloc(1 << 20, 'MINE'));
  const uuid = await restart(mine);
  after(async () => {
    await shell(`nvme disconnect -n ${NQN}`);
    await stop();
    for (const path of [mine, moved, copy]) fs.rmSync(path, { force: true });
  });
  await shell(`nvme connect ${addressFlags(port)} -n ${NQN} --reconnect-delay=1`);
  const node = await until('the remote drive', findDrive);
  const seen = () => fs.promises.readFile(`/sys/block/${basename(node)}/uuid`, 'utf8').catch(() => 'none');
  assert.equal(await seen(), `${uuid}\n`);

  // An open drive stands for a mounted one: it fails for good once Linux has dropped the namespace.
  const held = await open(node, { engine: 'threads' });
  after(() => held.close());
  const buffer = held.allocate(4096);
  const read = () => held.read(buffer, 0).then(() => buffer.toString('latin1', 0, 4));
  // Linux compares the UUID in a scan that follows the reconnection. It takes a new size only if that has passed.
  const scanned = (sizeBytes) => {
    const size = `/sys/block/${basename(node)}/size`;
    return until('the scan', async () => (await fs.promises.readFile(size, 'utf8')) * 512 === sizeBytes);
  };

  fs.renameSync(mine, moved);
  fs.truncateSync(moved, 2 << 20);
  await restart(moved);
  await scanned(2 << 20);
  assert.equal(await read(), 'MINE');

  fs.writeFileSync(copy, Buffer.alloc(3 << 20, 'COPY'));
  await restart(copy, { uuid });
  await scanned(3 << 20);
  assert.equal(await read(), 'COPY');

  fs.writeFileSync(mine, Buffer.alloc(3 << 20, 'ELSE'));
  await restart(mine);
  await until('Linux to drop the namespace', () =>
    read().then(
      () => false,
      () => true,
    ),
  );
});
