import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { open } from 'qpair';
import { vfio } from '#lib/backends/vfio/native.js';
import { conformanceCases } from '../../conformance/cases.js';
import { PORTABLE_POLICIES } from '../../support/policies.js';
import { drive, FAILING_POSITION } from '../support/system.js';
import { test } from '../support/test.js';
import { bind, boundDrive, openUntilEnd, unbind } from './support.js';

const MIB = 1 << 20;

function vfioInterrupts(address) {
  // Vector 0 is the admin queue's.
  const vector = new RegExp(`vfio-msix\\[[1-9]\\d*\\]\\(${address}\\)`);
  const lines = fs.readFileSync('/proc/interrupts', 'utf8').split('\n');
  const counts = lines.filter((line) => vector.test(line)).flatMap((line) => /:([\d ]+) /.exec(line)[1].match(/\d+/g));
  assert.notEqual(counts.length, 0);
  return counts.reduce((sum, count) => sum + Number(count), 0);
}

test('vfio conforms under each policy', { timeoutMs: 400_000 }, async ({ after }) => {
  const drives = [await boundDrive('small', after), await boundDrive('large', after)];
  // These keep the controllers started from one case to the next.
  for (const { target } of drives) await openUntilEnd(target, after);
  for (const [index, policy] of PORTABLE_POLICIES.entries()) {
    for (const { name, run } of conformanceCases) {
      await run({ target: drives[index % 2].target, options: { policy }, runs: 3 }).catch((cause) => {
        throw new Error(`${policy}: ${name}`, { cause });
      });
    }
  }
});

test('vfio and the kernel read what the other wrote, from a block to 4 MiB', { everyKernel: true }, async ({
  after,
}) => {
  const names = ['first', 'second'];
  const { address } = await drive('first');
  after(() => unbind(address));
  const span = 12 * MIB;
  const [byKernel, byVfio] = [randomBytes(span + 1), randomBytes(span + 1)];
  // Each namespace gets other bytes, so that one cannot pass for the other.
  const part = (bytes, index) => bytes.subarray(index, index + span);
  for (const [index, name] of names.entries()) {
    fs.writeFileSync((await drive(name)).block, part(byKernel, index), { flag: 'r+', flush: true });
  }

  await bind(address);
  for (const index of names.keys()) {
    const disk = await open(`vfio://${address}/${index + 1}`, { write: true });
    after(() => disk.close());
    const { blockSize } = disk.info;
    assert.equal(blockSize, [512, 4096][index]);
    const lengths = [blockSize, 4096, 8192, 8192 + blockSize, 512 << 10, (512 << 10) + blockSize, 4 * MIB];
    const memory = disk.allocate(4 * MIB + 4096);
    for (let position = 0, turn = 0; position < span; turn++) {
      const length = Math.min(lengths[turn % lengths.length], span - position);
      const start = [0, 4, 2048, 4092][turn % 4];
      const buffer = memory.subarray(start, start + length);
      const slice = (bytes) => part(bytes, index).subarray(position, position + length);
      await disk.read(buffer, position);
      assert.ok(buffer.equals(slice(byKernel)), `${length} bytes at ${position}`);
      buffer.set(slice(byVfio));
      position += await disk.write(buffer, position, { durable: turn % 2 === 0 });
    }
    await disk.flush();
    assert.equal(disk.stats().copies, 0);
    await disk.close();
  }

  await unbind(address);
  for (const [index, name] of names.entries()) {
    const fd = fs.openSync((await drive(name)).block);
    const back = Buffer.alloc(span);
    fs.readSync(fd, back, 0, span, 0);
    fs.closeSync(fd);
    assert.ok(back.equals(part(byVfio, index)), name);
  }
});

test('vfio queues wrap many times, and only loud requests interrupt', { everyKernel: true }, async ({ after }) => {
  const { target, address } = await boundDrive('small', after);
  const writer = await openUntilEnd(target, after);
  const blocks = Uint32Array.from({ length: 64 * 128 }, (_, index) => index >> 7);
  await writer.write(new Uint8Array(blocks.buffer), 0);
  for (const policy of ['poll', 'interrupt']) {
    const disk = await openUntilEnd(target, after, { depth: 16, policy });
    const interrupts = vfioInterrupts(address);
    const buffers = Array.from({ length: 16 }, () => disk.allocate(512));
    const batch = disk.batch();
    // The completion queue has 1,024 entries, and the submission queue 17.
    for (let round = 0; round < 400; round++) {
      for (const [slot, buffer] of buffers.entries()) batch.read(slot, buffer, ((round + slot) % 64) * 512);
      batch.wait(16);
      for (const [slot, buffer] of buffers.entries()) {
        assert.deepEqual([batch.result(slot), buffer.readUInt32LE(508)], [512, (round + slot) % 64]);
      }
    }
    batch.close();
    assert.equal(disk.stats().engine.submissionDoorbells, 400);
    assert.equal(vfioInterrupts(address) > interrupts, policy === 'interrupt');
  }
});

test('vfio deallocates, names a failed status and refuses formats by name', async ({ after }) => {
  const [metadata, zoned, first] = [await drive('metadata'), await drive('zoned'), await drive('first')];
  const { address, target } = await boundDrive('failing', after);
  const failing = await openUntilEnd(target, after);
  await assert.rejects(failing.read(failing.allocate(4096), FAILING_POSITION), { code: /^ERR_QPAIR_NVME_/ });
  assert.equal(await failing.read(failing.allocate(4096), 0), 4096);
  await assert.rejects(open(`vfio://${address}/${metadata.namespaceId}`), /bytes of metadata/);
  await assert.rejects(open(`vfio://${address}/${zoned.namespaceId}`), /zoned|no active namespace/);
  await assert.rejects(open(`vfio://${address}/99`), /no active namespace 99/);

  const disk = await openUntilEnd(`vfio://${address}/${first.namespaceId}`, after);
  const buffer = disk.allocate(3 * MIB).fill(1);
  await disk.write(buffer, 0);
  await disk.trim(MIB, MIB);
  await disk.read(buffer, 0);
  const edges = [MIB - 1, MIB, 2 * MIB - 1, 2 * MIB].map((index) => buffer[index]);
  assert.deepEqual(edges, [1, 0, 0, 1]);
});

test('vfio serves as many polled or interrupt disks as the drive has queues', async ({ after }) => {
  const { target } = await boundDrive('narrow', after);
  for (const policy of ['poll', 'interrupt']) {
    const disks = [];
    for (let index = 0; index < 4; index++) disks.push(await openUntilEnd(target, after, { policy }));
    await assert.rejects(open(target, { policy }), {
      code: 'ENOBUFS',
      message: /4 I\/O queues, all in use by 4 disks/,
    });
    const blocks = disks.map((disk) => Object.assign(disk.allocate(512), randomBytes(512)));
    await Promise.all(disks.map((disk, index) => disk.write(blocks[index], index * 512, { durable: true })));
    for (const disk of disks) {
      const back = disk.allocate(2048);
      await disk.read(back, 0);
      assert.deepEqual([back.equals(Buffer.concat(blocks)), disk.info.warnings], [true, []]);
    }
    await Promise.all(disks.map((disk) => disk.close()));
  }
});

test('vfio reads the ids by which it knows a drive', async ({ after }) => {
  const { address } = await boundDrive('narrow', after);
  const session = vfio().openVfioSession(address);
  await session.opened;
  after(() => session.close());
  const id = (name) => Number(fs.readFileSync(`/sys/bus/pci/devices/${address}/${name}`, 'utf8'));
  assert.equal(session.pciId(), id('vendor') * 0x10000 + id('device'));
});
