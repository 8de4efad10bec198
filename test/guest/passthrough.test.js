import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { describeDrive, getDriveCoalescing, open, setDriveCoalescing } from 'qpair';
import { MODES, mountNew, partitions, qpairJson, withDisk } from './support/disks.js';
import { drive, run } from './support/system.js';
import { test } from './support/test.js';

const EVERY_KERNEL = { everyKernel: true };
const nvme = (...args) => JSON.parse(run('nvme', ...args, '--output-format=json'));

function throughDisk(target, options) {
  return {
    write: (data, position) => withDisk(target, { ...options, write: true }, (disk) => disk.write(data, position)),
    read: (length, position) =>
      withDisk(target, options, async (disk) => {
        const buffer = disk.allocate(length);
        return Buffer.from(buffer.subarray(0, await disk.read(buffer, position)));
      }),
  };
}

function throughDd(block) {
  const file = `${tmpdir()}/dd`;
  return {
    write(data, position) {
      fs.writeFileSync(file, data);
      run('dd', `if=${file}`, `of=${block}`, `bs=${data.length}`, `seek=${position}`, 'oflag=direct,seek_bytes');
    },
    read(length, position) {
      run('dd', `if=${block}`, `of=${file}`, `bs=${length}`, 'count=1', `skip=${position}`, 'iflag=direct,skip_bytes');
      return fs.readFileSync(file);
    },
  };
}

for (const name of ['small', 'large']) {
  test(`what any path writes to the ${name} drive, every other path reads`, EVERY_KERNEL, async () => {
    const { block, generic, blockSize } = await drive(name);
    const paths = { dd: throughDd(block) };
    for (const engine of ['aio', 'threads']) paths[engine] = throughDisk(block, { engine });
    for (const policy of MODES) {
      paths[`io_uring ${policy}`] = throughDisk(block, { engine: 'io_uring', policy });
      paths[`passthrough ${policy}`] = throughDisk(generic, { policy });
    }
    // Each part is over the controller's limit of 512 KiB, and the first lies across 4 GiB.
    const [partBytes, start] = [2 ** 19 + 3 * blockSize, 2 ** 32 - blockSize];
    const parts = Object.keys(paths).map(() => randomBytes(partBytes));
    for (const [index, path] of Object.values(paths).entries())
      await path.write(parts[index], start + index * partBytes);
    const expected = Buffer.concat(parts);
    for (const [reader, path] of Object.entries(paths)) {
      assert.ok(expected.equals(await path.read(expected.length, start)), `${reader} read something else`);
    }
  });
}

test("drives the node's own namespace, whatever the node is called", EVERY_KERNEL, async ({ after }) => {
  const second = await drive('second');
  const alias = '/dev/alias';
  run('cp', '-a', second.generic, alias);
  after(() => fs.rmSync(alias));
  const data = randomBytes(4096);
  await withDisk(alias, { write: true }, async (disk) => {
    const { engine, size, blockSize } = disk.info;
    assert.deepEqual({ engine, size, blockSize }, { engine: 'passthrough', size: second.sizeBytes, blockSize: 4096 });
    await disk.write(data, size - 4096);
  });
  assert.deepEqual(throughDd(second.block).read(4096, second.sizeBytes - 4096), data);
});

test('refuses by name what it cannot drive', EVERY_KERNEL, async () => {
  const refuses = (target, options, message) => assert.rejects(open(target, options), { name: 'QpairError', message });
  const { generic, controller } = await drive('small');
  for (const engine of ['aio', 'threads']) await refuses(generic, { engine }, /needs io_uring/);
  await refuses(controller, {}, /namespace/);
});

test('describes the drive under a file on a partition', async ({ after }) => {
  const [partition] = partitions((await drive('first')).block, after);
  mountNew(partition, after);
  fs.writeFileSync('/mnt/file', '');
  assert.equal((await describeDrive('/mnt/file')).serial, 'several');
});

test('Identify and the SMART log agree with nvme-cli, through each node', EVERY_KERNEL, async () => {
  const { block, generic, controller } = await drive('large');
  await throughDisk(generic, {}).write(randomBytes(2 ** 21), 0);
  const [identity, namespace, log] = [nvme('id-ctrl', controller), nvme('id-ns', block), nvme('smart-log', controller)];
  for (const target of [block, generic, controller]) {
    assert.deepEqual(await describeDrive(target), {
      model: identity.mn.trim(),
      firmware: identity.fr.trim(),
      serial: identity.sn.trim(),
      temperatureCelsius: log.temperature - 273,
      health: {
        warnings: [],
        temperatureCelsius: log.temperature - 273,
        sparePercent: log.avail_spare,
        usedPercent: log.percent_used,
        bytesRead: log.data_units_read * 512_000,
        bytesWritten: log.data_units_written * 512_000,
        powerOnHours: Number(log.power_on_hours),
        unsafeShutdowns: Number(log.unsafe_shutdowns),
        mediaErrors: Number(log.media_errors),
      },
    });
  }
  const size = namespace.nsze * 2 ** namespace.lbafs[namespace.flbas].ds;
  assert.equal(await withDisk(generic, {}, (disk) => disk.info.size), size);
});

test("a report gives the drive's model, firmware, and temperature before and after", async () => {
  const { generic } = await drive('small');
  const { model, firmware, temperatureCelsius } = await describeDrive(generic);
  const report = await qpairJson('bench', generic, '--rw=read', '--size=64k');
  const [reported] = report.qpair.drives;
  assert.deepEqual(
    [reported.model, reported.firmware, reported.temperature_before_c, reported.temperature_after_c],
    [model, firmware, temperatureCelsius, temperatureCelsius],
  );
});

test("QEMU's controller reports its coalescing, and its refusal to change it is clear", EVERY_KERNEL, async () => {
  const { block } = await drive('small');
  assert.deepEqual(await getDriveCoalescing(block), { threshold: 1, timeoutNs: 0 });
  await assert.rejects(setDriveCoalescing(block, { threshold: 32, timeoutNs: 100_000 }), {
    code: 'ERR_QPAIR_UNSUPPORTED',
    message: /refuses to change its interrupt coalescing \(feature 08h\): NVMe status 0x410e/,
  });
});
