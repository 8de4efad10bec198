// What the target acknowledges for Flush and FUA is what its disk has made durable.
import fs from 'node:fs';
import { open, serve } from 'qpair';
import { expect, onTestFinished, test } from 'vitest';
import { faultyDevice } from '../support/faulty-device.js';
import { openForTest } from '../support/files.js';
import { StubDisk, spawnTarget } from './targets.js';
import { command, FLUSH, io, READ, rawAdmin, rawHost, statusOf, WRITE } from './wire.js';

const WRITE_FAULT = 0x280;
const block = (letter) => Buffer.alloc(4096, letter);

async function start(disk) {
  const server = await serve(disk, { port: 0, write: true });
  onTestFinished(() => server.close().catch(() => {}));
  return server;
}

/** A disk whose flushes and durable writes all fail, as after a failed write-back. */
function failedDisk() {
  const disk = new StubDisk();
  const write = disk.write.bind(disk);
  disk.flush = () => Promise.reject(Object.assign(new Error('the write-back failed'), { code: 'EIO' }));
  disk.write = (buffer, position, options) => (options?.durable ? disk.flush() : write(buffer, position));
  return disk;
}

test('fails every Flush and FUA write that the disk fails, for every host, and fails its own close', async () => {
  const server = await start(failedDisk());
  const data = block('A');
  for (const hostId of [1, 2]) {
    const queue = await rawHost(server.info, { hostId });
    const commands = [command({ opcode: FLUSH }), io(WRITE, 1, 0, 4096, { data, fua: true })];
    for (const bytes of [...commands, ...commands]) expect(statusOf(await queue.ask(bytes))).toBe(WRITE_FAULT);
    expect(statusOf(await queue.ask(io(WRITE, 1, 0, 4096, { data })))).toBe(0);
  }
  await expect(server.close()).rejects.toMatchObject({ code: 'EIO' });
});

test('reports a fatal status, and no complete shutdown, if the flush of a shutdown fails', async () => {
  const { admin } = await rawAdmin((await start(failedDisk())).info);
  await admin.ask(command({ opcode: 0x7f, nsid: 0, dwords: [0, 0x14, 0x464001] }));
  const csts = (await admin.ask(command({ opcode: 0x7f, nsid: 4, dwords: [0, 0x1c] }))).readUInt32LE(8);
  expect({ fatal: csts & 2, complete: csts & 8 }).toEqual({ fatal: 2, complete: 0 });
});

test('flushes before a read with FUA, and fails the read if the flush fails', async () => {
  const read = io(READ, 1, 0, 512, { fua: true });
  const disk = new StubDisk();
  await (await rawHost((await start(disk)).info)).ask(read);
  expect(disk.log).toEqual(['flush', 'read 0']);
  expect(statusOf(await (await rawHost((await start(failedDisk())).info)).ask(read))).toBe(0x281);
});

test.for([
  ['a flush', (host) => host.write(block('A'), 0).then(() => host.flush())],
  ['a durable write', (host) => host.write(block('A'), 0, { durable: true })],
])('what %s acknowledged outlasts a power cut at the target', async ([, save], context) => {
  const device = await faultyDevice(context);
  const disk = await open(device.target, { write: true });
  const server = await start(disk);
  const host = await openForTest(server.info.target, { write: true });
  await save(host);
  await host.write(block('B'), 4096);
  device.cutPower();
  await expect(save(host)).rejects.toMatchObject({ code: 'ERR_QPAIR_NVME_WRITE_FAULT' });
  await server.close().catch(() => {});
  await disk.close().catch(() => {});
  await device.restart();
  const kept = Buffer.alloc(8192);
  const file = await fs.promises.open(device.path);
  await file.read(kept, 0, 8192, 0).finally(() => file.close());
  expect([kept[0], kept[4096]]).toEqual([0x41, 0]);
});

test('after the device fails one flush, no host is told that its data is safe', async (context) => {
  const device = await faultyDevice(context);
  const target = await spawnTarget(device.target, '--write', '--allow-destroy');
  onTestFinished(() => target.stop('SIGKILL'));
  const host = await openForTest(target.target, { write: true });
  await host.write(block('A'), 0);
  device.fail({ ops: ['flush'], times: 1 });
  await expect(host.flush()).rejects.toMatchObject({ code: 'ERR_QPAIR_NVME_WRITE_FAULT' });
  const other = await rawHost(target);
  for (const bytes of [command({ opcode: FLUSH }), io(WRITE, 1, 0, 4096, { data: block('B'), fua: true })]) {
    expect(statusOf(await other.ask(bytes))).toBe(WRITE_FAULT);
  }
  expect(await target.stop()).toMatchObject({ status: 1, stderr: expect.stringMatching(/flush/) });
});
