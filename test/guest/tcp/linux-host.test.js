// Linux's host against our target.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { open, serve } from 'qpair';
import { until } from '../support/system.js';
import { test } from '../support/test.js';
import { addressFlags, findDrive, HOST_NQN, NQN, shell } from './linux-host.js';

async function startTarget(after, options) {
  if (!fs.existsSync('/sys/module/nvme_tcp')) await shell('modprobe nvme-tcp');
  const disk = await open('sim:latency=0,size=32m', { write: true });
  const warnings = [];
  const settings = { port: 0, nqn: NQN, allowHosts: [HOST_NQN], onWarning: (text) => warnings.push(text), ...options };
  const running = { server: await serve(disk, settings) };
  const { port } = running.server.info;
  after(async () => {
    await shell(`nvme disconnect -n ${NQN}`);
    await running.server.close();
    await disk.close();
  });
  const restart = async () => {
    await running.server.close();
    running.server = await serve(disk, { ...settings, port });
  };
  return { disk, running, warnings, restart, where: addressFlags(port) };
}

for (const batching of ['none', 'i10', 'pinof']) {
  for (const digests of ['', '--hdr-digest --data-digest']) {
    test(`serves fio and ext4 with batching ${batching} and ${digests || 'no digests'}`, async ({ after }) => {
      const { disk, warnings, where } = await startTarget(after, { write: true, batching });
      await shell(`nvme connect ${where} -n ${NQN} ${digests}`);
      const drive = await until('the remote drive', findDrive);
      fs.writeFileSync(`${tmpdir()}/tcp-source`, randomBytes(1_500_000));
      const report = await shell(`
        fio --name=verify --filename=${drive} --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite \
          --bssplit=4k/60:16k/20:64k/15:256k/5 --size=4m --verify=crc32c --verify_state_save=0 --output-format=json
        exec >&2
        mkfs.ext4 -q -F ${drive}
        mkdir -p tcp-mount
        mount ${drive} tcp-mount
        cp tcp-source tcp-mount/large
        for n in 1 2 3 4 5 6 7 8; do echo $n > tcp-mount/small$n; done
        umount tcp-mount
        e2fsck -fn ${drive}
        mount -o ro ${drive} tcp-mount
        cmp tcp-source tcp-mount/large
        umount tcp-mount`);
      const [{ error, read, write }] = JSON.parse(report).jobs;
      assert.deepEqual([error, read.io_bytes, warnings], [0, write.io_bytes, []]);
      const { flushes, trims, bytesWritten } = disk.stats();
      assert.ok(flushes > 0 && trims > 0 && bytesWritten > 5_000_000, JSON.stringify({ flushes, trims, bytesWritten }));
    });
  }
}

test('is discovered by Linux, is read-only, and is found again after a restart', { everyKernel: true }, async ({
  after,
}) => {
  const { disk, running, warnings, restart, where } = await startTarget(after);
  await disk.write(Buffer.alloc(4096, 'served'), 8192);
  const { records } = JSON.parse(await shell(`nvme discover ${where} -o json`));
  const listed = records.map(({ subnqn, traddr, trsvcid }) => [subnqn, traddr, Number(trsvcid)]);
  assert.deepEqual(listed, [[NQN, '127.0.0.1', running.server.info.port]]);

  await shell(`nvme connect ${where} -n ${NQN} --disable-sqflow --reconnect-delay=1 --hdr-digest`);
  const drive = await until('the remote drive', findDrive);
  assert.equal(await shell(`blockdev --getro --getsize64 ${drive}`), `1\n${32 << 20}\n`);
  await restart();
  assert.equal(await shell(`dd if=${drive} bs=4096 skip=2 count=1 iflag=direct`), String(Buffer.alloc(4096, 'served')));
  assert.deepEqual(warnings, []);
});

test('gives Linux Write Zeroes, its block size and a SMART log', async ({ after }) => {
  const { disk, warnings, where } = await startTarget(after, { write: true, blockSize: 2048 });
  const expected = Buffer.alloc(10 << 20, 'old');
  await disk.write(expected, 0);
  await shell(`nvme connect ${where} -n ${NQN}`);
  const drive = await until('the remote drive', findDrive);
  const output = await shell(`
    blockdev --getss ${drive}
    cat /sys/block/${drive.slice('/dev/'.length)}/queue/write_zeroes_max_bytes
    blkdiscard -f -z -o 2048 -l 9m ${drive}
    dd if=/dev/zero of=${drive} bs=128k seek=100 count=8 oflag=direct
    nvme smart-log ${drive} -o json`);
  assert.deepEqual(output.split('\n', 2), ['2048', String(4 << 20)]);
  const found = Buffer.alloc(expected.length);
  await disk.read(found, 0);
  assert.ok(found.equals(expected.fill(0, 2048, 2048 + (9 << 20))));
  // Only dd's MiB was written as data, which is three units of 512,000 bytes.
  const log = JSON.parse(output.slice(output.indexOf('{')));
  const names = ['temperature', 'avail_spare', 'spare_thresh', 'data_units_written', 'host_write_commands'];
  assert.deepEqual(
    names.map((name) => Number(log[name])),
    [303, 100, 10, 3, 8],
  );
  assert.deepEqual(warnings, []);
});
