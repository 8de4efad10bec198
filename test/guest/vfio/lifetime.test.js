import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { open } from 'qpair';
import { vfio } from '#lib/backends/vfio/native.js';
import { runCli, runScript } from '../../support/child.js';
import { startClient } from '../../vfio/start-client.js';
import { drive, until } from '../support/system.js';
import { test } from '../support/test.js';
import { bind, boundDrive, NOBODY, openUntilEnd, ROOT, unbind } from './support.js';

test('two workers share a controller over vfio, and the first may be terminated under I/O', async ({ after }) => {
  const { target } = await boundDrive('small', after);
  const [first, second] = [startClient(), startClient()];
  after(() => Promise.all([first.terminate(), second.terminate()]));
  await first.call('open', target);
  await second.call('open', target, { policy: 'poll' });
  const filled = await Promise.all([first.call('fill', 0, 200, 1), second.call('fill', 1 << 20, 200, 2)]);
  assert.deepEqual(filled, [true, true]);
  await first.call('flood', 32);
  await first.terminate();
  assert.equal(await second.call('fill', 0, 200, 3), true);
  await second.call('close');
});

test('qpair bench runs numjobs over vfio', async ({ after }) => {
  const { target } = await boundDrive('large', after);
  const job = '--name=two --rw=randread --size=2m --iodepth=8 --numjobs=2 --output-format=json'.split(' ');
  const { status, stdout, stderr } = await runCli(['bench', target, ...job]);
  assert.equal(status, 0, stderr);
  const jobs = JSON.parse(stdout).jobs.map(({ qpair, read }) => [qpair.engine, read.total_ios]);
  assert.deepEqual(jobs, Array(2).fill(['vfio', 512]));
});

test('a vfio controller is refused while a process has it, and opens after kill -9', async ({ after }) => {
  const { target, address } = await boundDrive('small', after);
  const source = `
    const disk = await (await import('qpair')).open(${JSON.stringify(target)}, { write: true });
    await disk.write(disk.allocate(512).fill(9), 0);
    for (let index = 0; index < 32; index++) (async (buffer) => { for (;;) await disk.read(buffer, 0); })(disk.allocate(65536));
    console.log('reading');`;
  const child = spawn(process.execPath, ['--input-type=module', '--eval', source], {
    cwd: ROOT,
    stdio: [0, 'pipe', 2],
  });
  const exited = once(child, 'exit');
  const kill = () => child.kill('SIGKILL') && exited;
  after(kill);
  await once(child.stdout, 'data');
  await assert.rejects(open(target), { code: 'EBUSY', message: /another process/ });
  await assert.rejects(async () => unbind(address), { code: 'EBUSY', message: /a process has it open/ });
  await kill();
  const disk = await openUntilEnd(target, after);
  const buffer = disk.allocate(512);
  await disk.read(buffer, 0);
  assert.equal(buffer[511], 9);
});

test('a user who is not root drives the controller that was handed over, within memlock', async ({ after }) => {
  const [ours, other] = [
    await boundDrive('small', after, { name: 'nobody', id: NOBODY }),
    await boundDrive('large', after),
  ];
  const source = `
    import { open } from 'qpair';
    const failure = (promise) => promise.then(() => 'no error', (error) => error.message);
    const disk = await open(${JSON.stringify(ours.target)}, { write: true });
    const [out, back] = [disk.allocate(4096).fill(5), disk.allocate(4096)];
    await disk.write(out, 0);
    const tooLarge = await failure(disk.read(disk.allocate(16 << 20), 0));
    await disk.read(back, 0);
    const denied = await failure(open(${JSON.stringify(other.target)}));
    console.log(JSON.stringify({ uid: process.getuid(), same: back.equals(out), tooLarge, denied }));`;
  const prefix = [
    'prlimit',
    `--memlock=${8 << 20}`,
    'setpriv',
    `--reuid=${NOBODY}`,
    `--regid=${NOBODY}`,
    '--clear-groups',
  ];
  const { status, stdout, stderr } = await runScript(source, { prefix });
  assert.equal(status, 0, stderr);
  const { uid, same, tooLarge, denied } = JSON.parse(stdout);
  assert.deepEqual([uid, same], [NOBODY, true]);
  assert.match(tooLarge, /locked in memory.*ulimit -l/);
  assert.match(denied, /may not open \/dev\/vfio\/\d+.*--user=65534/);
});

test('a vfio controller that stops answering is reset from inside a blocking call', async ({ after }) => {
  const { target, address } = await boundDrive('small', after);
  const [hasty, patient] = [await openUntilEnd(`${target}?timeout=100ms`, after), await openUntilEnd(target, after)];
  const buffer = patient.allocate(512).fill(6);
  await patient.write(buffer, 0);
  // Clears CC.EN behind the driver's back.
  const session = vfio().openVfioSession(address);
  await session.opened;
  session.write32(0x14, 0);
  await session.close();

  const read = patient.read(buffer.fill(0), 0);
  assert.throws(() => hasty.readSync(hasty.allocate(512), 0), { code: 'ERR_QPAIR_TIMEOUT' });
  assert.deepEqual([await read, buffer[511], patient.stats().engine.resets], [512, 6, 1]);
});

test('vfio requests fail by name when the device is unplugged', async ({ after }) => {
  const { address } = await drive('large');
  await bind(address);
  let removed;
  after(async () => {
    await removed;
    fs.writeFileSync('/sys/bus/pci/rescan', '1');
    await unbind(address);
  });
  const disk = await openUntilEnd(`vfio://${address}/1`, after);
  // The kernel holds this write until the device is closed.
  removed = once(spawn('sh', ['-c', `echo 1 > /sys/bus/pci/devices/${address}/remove`]), 'exit');
  const buffer = disk.allocate(4096);
  const error = await until('a failure', () =>
    disk.read(buffer, 0).then(
      () => undefined,
      (reason) => reason,
    ),
  );
  assert.equal(error.code, 'ERR_QPAIR_NVME_REMOVED');
});

test('vfio buffers lie on reserved huge pages where there are some', async ({ after }) => {
  const { target } = await boundDrive('small', after);
  const free = () => Number(/HugePages_Free:\s+(\d+)/.exec(fs.readFileSync('/proc/meminfo', 'utf8'))[1]);
  fs.writeFileSync('/proc/sys/vm/nr_hugepages', '12');
  after(() => fs.writeFileSync('/proc/sys/vm/nr_hugepages', '0'));
  const disk = await openUntilEnd(target, after);
  const before = free();
  const buffer = disk.allocate(18 << 20);
  assert.equal(await disk.read(buffer.subarray(0, 4 << 20), 0), 4 << 20);
  assert.ok(before - free() >= 9, `${before} huge pages were free, and ${free()} are`);
  disk.release(buffer);
});
