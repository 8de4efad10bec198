// Short transfers, a full file system and the limits of a process, as the kernel really reports them.
import { readFileSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { buffer as gather } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { describe, expect, test } from 'vitest';
import { noise } from '../conformance/model.js';
import { runScript } from '../support/child.js';
import { FILE_ENGINES, FILE_MODES } from '../support/engines.js';
import { faultyDevice } from '../support/faulty-device.js';
import { newFile, openForTest } from '../support/files.js';

/** Opens a flushed file that holds 'kept', on a small file system of its own. `free()` gives the bytes left there. */
async function openOnNewFileSystem(context, kind) {
  const { target, folder } = await faultyDevice(context, { kind });
  writeFileSync(target, 'kept');
  const disk = await openForTest(target, { write: true });
  await disk.flush();
  return { target, disk, free: () => statfsSync(folder).bavail * statfsSync(folder).bsize };
}

test.for(FILE_MODES)('short reads and writes on FUSE are resumed, with %j', async (way, context) => {
  const device = await faultyDevice(context, { kind: 'fuse' });
  const data = Buffer.from(noise('short', 70_001));
  const disk = await openForTest(device.target, { write: true, ...way });
  // The kernel itself fails an asynchronous write that FUSE cuts short.
  device.shorten(1000, { ops: way.engine === 'threads' ? ['read', 'write'] : ['read'] });
  await pipeline([data], disk.createWriteStream());
  expect((await gather(disk.createReadStream())).equals(data)).toBe(true);
  const [pooled, part] = [disk.allocate(1 << 17), Buffer.alloc(9000)];
  expect([await disk.read(pooled, 0), disk.readSync(part, 3000)]).toEqual([data.length, 9000]);
  expect(pooled.subarray(0, data.length).equals(data) && part.equals(data.subarray(3000, 12_000))).toBe(true);
  device.heal();
  expect(readFileSync(device.target).equals(data)).toBe(true);
});

test.for(['ext4', 'xfs'])('a preallocation that does not fit takes no space on %s', async (kind, context) => {
  const { target, disk, free } = await openOnNewFileSystem(context, kind);
  const before = free();
  for (const length of [2 ** 40, before + (1 << 20)]) {
    await expect(disk.preallocate(0, length)).rejects.toMatchObject({ code: 'ENOSPC' });
    expect([statSync(target).size, disk.info.size]).toEqual([4, 4]);
    await expect.poll(free).toBeGreaterThan(before - (1 << 20));
  }
  const most = Math.floor(before * 0.9);
  await disk.preallocate(0, most);
  // What the file already has is not asked for again, except by XFS itself.
  if (kind === 'ext4') await disk.preallocate(0, most + 4096);
  expect(statSync(target).blocks * 512).toBeGreaterThanOrEqual(most);
});

describe('an error names the limit', () => {
  const attempts = (paths, setUp, calls) => `
    import { execFileSync } from 'node:child_process';
    import { open } from 'qpair';
    const disks = await Promise.all(${JSON.stringify(paths)}.map(([path, way]) => open(path, { write: true, ...way })));
    const limit = (flag) => execFileSync('prlimit', ['--pid', String(process.pid), flag]);
    const failures = [];
    ${setUp}
    for (const disk of disks) for (const call of [${calls}]) failures.push(await call(disk).catch((error) => error));
    console.log(JSON.stringify(failures.map(({ code, message } = {}) => ({ code, message }))));`;

  test('on the size of a file', async () => {
    const calls = `(disk) => disk.write(disk.allocate(65536), 0), (disk) => disk.write(disk.allocate(4096), 65536),
      (disk) => disk.truncate(65536), (disk) => disk.preallocate(0, 65536)`;
    const paths = [...FILE_MODES, { policy: { name: 'cinterrupts', sideCore: true } }].map((way) => [newFile(''), way]);
    const { stdout, stderr } = await runScript(attempts(paths, "limit('--fsize=10000');", calls));
    expect(stderr).toBe('');
    expect(JSON.parse(stdout)).toEqual(
      Array(4 * paths.length).fill({ code: 'EFBIG', message: expect.stringContaining('ulimit -f') }),
    );
  });

  test('on threads, and a flush that could not start is not held against the disk', async ({ skip }) => {
    if (process.getuid() !== 0) skip('needs root, to become a user with no other processes');
    const setUp = "limit('--nproc=1:1'); process.setuid(54321);";
    const paths = FILE_ENGINES.map((engine) => [newFile('x'), { engine }]);
    const { stdout, stderr } = await runScript(
      attempts(paths, setUp, '(disk) => disk.flush(), (disk) => disk.flush()'),
    );
    expect(stderr).toBe('');
    const messages = JSON.parse(stdout).map(({ message }) => message);
    expect(messages).toHaveLength(2 * paths.length);
    for (const [index, message] of messages.entries()) {
      // Linux AIO can flush on a thread of the kernel's, which the limit does not count.
      if (FILE_ENGINES[index >> 1] === 'aio' && message === undefined) continue;
      expect(message).toMatch(/failed: no thread.*ulimit -u.*pids\.max[^;]*$/);
    }
  });
});

test.for(FILE_MODES)(
  'a write that extends a file sends no piece after one that fails, with %j',
  async (way, context) => {
    const device = await faultyDevice(context, { kind: 'fuse' });
    const disk = await openForTest(device.target, { write: true, ...way });
    device.fail({ end: 1 });
    // A piece is at most 8 MiB.
    await expect(disk.write(disk.allocate(9 << 20), 0)).rejects.toMatchObject({ code: 'EIO' });
    expect(statSync(device.target).size).toBeLessThanOrEqual(8 << 20);
  },
);

test.for(['ext4', 'xfs'])('zeroes that do not fit take no space on %s', async (kind, context) => {
  const { target, disk, free } = await openOnNewFileSystem(context, kind);
  const before = free();
  for (const length of [2 ** 40, 2 * before]) {
    await expect(disk.writeZeroes(0, length)).rejects.toMatchObject({ code: 'ENOSPC' });
    expect([readFileSync(target, 'utf8'), disk.info.size]).toEqual(['kept', 4]);
    expect(free()).toBeGreaterThan(before - (1 << 20));
  }
  // What the file already has is not asked for again.
  const most = Math.floor(before * (kind === 'ext4' ? 0.7 : 0.4));
  for (const _ of [1, 2]) await disk.writeZeroes(0, most);
  expect(statSync(target).size).toBe(most);
});
