import { closeSync, constants, mkdirSync, openSync, readFileSync, symlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { open } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { conformanceCases } from '../conformance/cases.js';
import { noise } from '../conformance/model.js';
import { FILE_ENGINES } from '../support/engines.js';
import { newLoopDevice, newPath, openForTest, system } from '../support/files.js';

const FLUSHES_FIELD = 15;
const flushesOf = (device) =>
  Number(
    readFileSync(`/sys/block/${basename(device)}/stat`, 'utf8')
      .trim()
      .split(/\s+/)[FLUSHES_FIELD],
  );

/** Makes a file system on a device and mounts it until the test ends. */
function mount(device) {
  const folder = newPath();
  mkdirSync(folder);
  system('mkfs.ext4', '-q', '-m0', device);
  system('mount', device, folder);
  onTestFinished(() => void system('umount', '--lazy', folder));
  return folder;
}

describe.each(FILE_ENGINES)('on %s', (engine) => {
  test.for([512, 4096])('a block device of %i-byte blocks conforms', async (blockSize, context) => {
    const { device } = newLoopDevice(context, { blockSize });
    const { info } = await openForTest(device, { engine });
    expect(info).toMatchObject({ blockSize, size: 16 << 20, resizable: false, engine });
    for (const { run } of conformanceCases) await run({ target: device, options: { engine }, runs: 15 });
  });

  test.for(['interrupt', 'poll'])('flush and durable reach the device under %s', async (policy, context) => {
    const { device, file } = newLoopDevice(context);
    const disk = await openForTest(device, { engine, policy, write: true });
    const before = flushesOf(device);
    await disk.write(noise(1, 4096), 0);
    expect(flushesOf(device)).toBe(before);
    await disk.flush();
    expect(flushesOf(device)).toBe(before + 1);
    await disk.write(noise(2, 4096), 4096, { durable: true });
    expect(flushesOf(device)).toBeGreaterThan(before + 1);
    expect(readFileSync(file).subarray(0, 8192)).toEqual(Buffer.concat([noise(1, 4096), noise(2, 4096)]));
  });

  test('a full file system rejects the write that does not fit, and no other request', async (context) => {
    const disk = await openForTest(`${mount(newLoopDevice(context).device)}/f`, { engine, write: true, create: true });
    await disk.write(noise(3, 4096), 0);
    const back = disk.allocate(4096);
    const [tooLarge, read] = await Promise.allSettled([disk.write(disk.allocate(32 << 20), 4096), disk.read(back, 0)]);
    expect(tooLarge.reason).toMatchObject({
      code: 'ENOSPC',
      message: expect.stringMatching(/no space left on device; free some space/),
    });
    expect([read.value, back]).toEqual([4096, noise(3, 4096)]);
  });
});

describe('the write guard', () => {
  test('refuses a mounted device under any name, and still lets it be read', async (context) => {
    const { device } = newLoopDevice(context);
    const folder = mount(device);
    const link = newPath();
    symlinkSync(device, link);
    for (const path of [device, link]) {
      const message = expect.stringContaining(`${basename(device)} is mounted at ${folder}`);
      await expect(open(path, { write: true })).rejects.toMatchObject({ code: 'EBUSY', message });
    }
    expect((await openForTest(device)).readSync(Buffer.alloc(512), 0)).toBe(512);
  });

  test('refuses a device that another holds', async (context) => {
    const { device } = newLoopDevice(context);
    const fd = openSync(device, constants.O_RDONLY | constants.O_EXCL);
    await expect(open(device, { write: true })).rejects.toThrow(/another program holds it/);
    closeSync(fd);
    const upper = system('losetup', '--find', '--show', device);
    onTestFinished(() => void system('losetup', '--detach', upper));
    await expect(open(device, { write: true })).rejects.toThrow(`is held by ${basename(upper)}`);
  });

  test('holds the device until the last of its writers closes', async (context) => {
    const { device } = newLoopDevice(context);
    const claim = () => closeSync(openSync(device, constants.O_RDONLY | constants.O_EXCL));
    const [first, second] = await Promise.all([1, 2].map(() => openForTest(device, { write: true })));
    await first.close();
    expect(claim).toThrow(/EBUSY/);
    await second.close();
    expect(claim).not.toThrow();
  });
});
