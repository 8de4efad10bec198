// The faulty device is a witness for other tests, so these check it with node:fs alone.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { ROOT } from '../support/child.js';
import { Controls, faultyDevice, missingCapability } from '../support/faulty-device.js';

const { O_RDWR, O_DSYNC } = fs.constants;

async function withFile(path, flags, use) {
  const file = await fs.promises.open(path, flags);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

const readAt = (path, position, length) =>
  withFile(path, 'r', async (file) => (await file.read(Buffer.alloc(length), 0, length, position)).buffer);

test.for(['fuse', 'raw', 'ext4', 'xfs'])('%s: a write can be paused, and then failed', async (kind, context) => {
  const device = await faultyDevice(context, { kind });
  await withFile(device.target, O_RDWR | O_DSYNC, async (file) => {
    await file.write(noise(1, 4096), 0, 4096, 0);
    device.pause({ ops: ['write'] });
    const write = file.write(noise(2, 4096), 0, 4096, 0);
    await device.until(({ held }) => held > 0);
    device.fail();
    device.resume();
    await expect(write).rejects.toMatchObject({ code: 'EIO' });
  });
  await device.restart();
  expect(await readAt(device.target, 0, 4096)).toEqual(noise(1, 4096));
});

test('the FUSE file gives short counts, delays and a chosen error', async (context) => {
  const device = await faultyDevice(context, { kind: 'fuse' });
  fs.writeFileSync(device.target, noise(1, 10_000));
  await withFile(device.target, 'r+', async (file) => {
    device.shorten(700);
    expect((await file.read(Buffer.alloc(4096), 0, 4096, 0)).bytesRead).toBe(700);
    // libuv resumes a short write by itself.
    const before = device.state().write;
    await file.write(noise(1, 4096), 0, 4096, 0);
    expect(device.state().write - before).toBe(Math.ceil(4096 / 700));
    device.slow(50);
    device.fail({ ops: ['flush'], code: 'ENOSPC', times: 1 });
    const start = performance.now();
    await expect(file.sync()).rejects.toMatchObject({ code: 'ENOSPC' });
    expect(performance.now() - start).toBeGreaterThan(45);
    await file.sync();
  });
  device.heal();
  expect(fs.readFileSync(device.target)).toEqual(noise(1, 10_000));
});

test('a power cut keeps what was flushed, and a seeded share of the rest', async (context) => {
  const device = await faultyDevice(context, { kind: 'fuse' });
  const blocks = Array.from({ length: 40 }, (_, index) => index);
  const survivors = async (cut) => {
    await withFile(device.target, 'r+', async (file) => {
      await file.write(Buffer.alloc(512 * blocks.length, 1), 0, 512 * blocks.length, 0);
      await file.sync();
      for (const block of blocks) await file.write(Buffer.alloc(512, 2), 0, 512, 512 * block);
      device.cutPower(cut);
      await expect(file.sync()).rejects.toMatchObject({ code: 'EIO' });
    });
    await device.restart();
    const contents = fs.readFileSync(device.target);
    return blocks.map((block) => contents[512 * block]).join('');
  };
  expect(await survivors({ keep: 0 })).toBe('1'.repeat(40));
  const some = await survivors({ keep: 0.5, seed: 7 });
  expect(new Set(some)).toEqual(new Set('12'));
  expect(await survivors({ keep: 0.5, seed: 7 })).toBe(some);
  expect(await survivors({ keep: 0.5, seed: 8 })).not.toBe(some);
});

test.for(['idle', 'waiting for the paused device'])(
  'nothing is left by an owner that is killed %s',
  async (state, { skip, onTestFinished }) => {
    skip(missingCapability('ext4') !== undefined, missingCapability('ext4'));
    const source = `
    import fs from 'node:fs';
    import { createFaultyDevice } from '${ROOT}test/support/faulty-device.js';
    const device = await createFaultyDevice({ kind: 'ext4' });
    device.pause();
    fs.writeSync(1, JSON.stringify(device));
    if (${state === 'idle'}) setInterval(() => {}, 1000);
    else fs.writeFileSync(device.target, 'data', { flag: 'rs+' });`;
    const stdio = ['ignore', 'pipe', 'inherit'];
    const owner = spawn(process.execPath, ['--input-type=module', '--eval', source], { detached: true, stdio });
    onTestFinished(() => void owner.kill('SIGKILL'));
    const { control, path, folder } = JSON.parse((await once(owner.stdout, 'data'))[0]);
    if (state !== 'idle') await new Controls(control).until(({ held }) => held > 0);
    const home = dirname(folder);
    const read = (file) => {
      try {
        return fs.readFileSync(file, 'utf8');
      } catch {
        return '';
      }
    };
    // The backing file's path loses its folder once the FUSE mount is detached, so the attachment is known by its
    // number.
    const block = `/sys/block/${basename(path)}`;
    const attachment = read(`${block}/diskseq`);
    const left = () => ({
      mount: read('/proc/mounts').includes(`${home}/`),
      loop: fs.existsSync(`${block}/loop`) && read(`${block}/diskseq`) === attachment,
      process: fs.readdirSync('/proc').some((pid) => /^\d+$/.test(pid) && read(`/proc/${pid}/cmdline`).includes(home)),
      folder: fs.existsSync(home),
    });
    expect(left()).toEqual({ mount: true, loop: true, process: true, folder: true });
    process.kill(-owner.pid, 'SIGKILL');
    await expect.poll(left, { timeout: 20_000 }).toEqual({ mount: false, loop: false, process: false, folder: false });
  },
);
