import { spawnSync } from 'node:child_process';
import { readdirSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { open } from 'qpair';
import { expect, test } from 'vitest';
import { runScript } from '../support/child.js';
import { newFile, newLoopDevice, openForTest, system } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';

const policy = { name: 'cinterrupts', sideCore: true };
const directory = scratchDirectory();
const script = (body, target = 'sim:latency=5ms') => `
  import { open } from 'qpair';
  const disk = await open('${target}', { policy: { name: 'cinterrupts', sideCore: true } });
  const buffer = disk.allocate(4096);
  ${body}`;

test('adaptive makes a lone read wait for Δ, and cinterrupts does not', async () => {
  const settings = { sideCore: true, deltaNs: 50e6 };
  const adaptive = await openForTest('null:', { policy: { name: 'adaptive', ...settings } });
  const startMs = performance.now();
  await adaptive.read(adaptive.allocate(4096), 0);
  expect(performance.now() - startMs).toBeGreaterThanOrEqual(50);
  expect(adaptive.stats().policy).toMatchObject({ timeout: 1 });

  const calibrated = await openForTest('null:', { policy: { name: 'cinterrupts', ...settings } });
  await calibrated.read(calibrated.allocate(4096), 0);
  calibrated.readSync(calibrated.allocate(4096), 0);
  expect(calibrated.stats().policy).toMatchObject({ barrier: 1, urgent: 1, timeout: 0 });
});

test('its CPU time is reported, and stops rising once the disk is idle', async () => {
  const disk = await openForTest('sim:latency=50ms', { policy });
  const beforeNs = disk.stats().helperCpuNs;
  await disk.read(disk.allocate(4096), 0);
  await setTimeout(20);
  const idleNs = disk.stats().helperCpuNs;
  await setTimeout(300);
  expect(idleNs).toBeGreaterThan(beforeNs);
  expect(disk.stats().helperCpuNs - idleNs).toBeLessThan(30e6);
});

test.each(['auto', 'aio', 'threads'])(
  'a file can be resized while the side core is never idle (%s)',
  async (engine) => {
    const path = join(directory, `${engine}.bin`);
    const disk = await openForTest(path, { policy, engine, write: true, create: true });
    const buffer = disk.allocate(4096);
    await disk.write(buffer, 0);
    let resized = false;
    const reader = (async () => {
      while (!resized) await disk.read(buffer, 0);
    })();
    await disk.preallocate(0, 65536);
    await disk.truncate(8192);
    resized = true;
    await reader;
    expect(statSync(path).size).toBe(8192);
  },
);

test('a file is locked against flock(1), until the disk closes', async () => {
  const path = newFile('');
  const isFree = () => spawnSync('flock', ['--nonblock', path, 'true']).status === 0;
  const disk = await openForTest(path, { policy, write: true });
  await disk.lock();
  expect(isFree()).toBe(false);
  const rival = await openForTest(path, { policy, write: true });
  await expect(rival.lock()).rejects.toMatchObject({ code: 'EBUSY' });
  await disk.close();
  expect(isFree()).toBe(true);
});

test('a device that has shrunk gives ENODEV, as it does without a side core', async (context) => {
  const { device, file } = newLoopDevice(context);
  const disk = await openForTest(device, { policy, write: true });
  truncateSync(file, 1 << 20);
  system('losetup', '--set-capacity', device);
  await expect(disk.write(disk.allocate(4096), 8 << 20)).rejects.toMatchObject({ code: 'ENODEV' });
});

test("the backend's errors keep their code and their words", async () => {
  await expect(open(join(directory, 'missing.bin'), { policy })).rejects.toMatchObject({
    name: 'QpairError',
    code: 'ENOENT',
  });
  const disk = await openForTest('sim:errors=100%', { policy });
  expect(() => disk.readSync(disk.allocate(4096), 0)).toThrow(/as its errors setting asks/);
});

test('closing gives back every descriptor', async () => {
  const cycle = async () => {
    const disk = await open('null:', { policy });
    await disk.read(disk.allocate(4096), 0);
    await disk.close();
  };
  const count = async () => {
    await setTimeout(10);
    return readdirSync('/proc/self/fd').length;
  };
  await cycle();
  const before = await count();
  await cycle();
  await cycle();
  expect(await count()).toBe(before);
});

test('a read keeps the process alive, and an idle disk does not', async () => {
  const child = await runScript(script('disk.read(buffer, 0).then(console.log);'));
  expect(child).toMatchObject({ status: 0, stdout: '4096\n', stderr: '' });
});

test('the process can exit while the side core polls', async () => {
  const child = await runScript(
    script('disk.read(buffer, 0); setTimeout(() => process.exit(3), 20);', 'sim:latency=30s'),
  );
  expect(child).toMatchObject({ status: 3, signal: null, stderr: '' });
});

test('if the side core ends, its requests fail and the disk still closes', async () => {
  const child = await runScript(`
    let worker;
    process.on('worker', (started) => { worker = started; });
    ${script('', 'sim:latency=30s')}
    const read = disk.read(buffer, 0).catch((error) => error.message);
    await worker.terminate();
    console.log(await read);
    await disk.close();`);
  expect(child).toMatchObject({ status: 0, stdout: expect.stringMatching(/the side core has ended/), stderr: '' });
});
