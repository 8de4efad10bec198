// Mounted storage has other names than the one that was mounted. The write guard must know them all.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { basename, dirname } from 'node:path';
import { open } from 'qpair';
import { createTestDevice } from 'qpair/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { claimFile, isKnownPlain } from '#lib/backends/guard/index.js';
import { CLI, ROOT, runCli, runCommand, runScript } from '../support/child.js';
import { faultyDevice } from '../support/faulty-device.js';
import { newFile, newLoopDevice, newPath, openForTest, system } from '../support/files.js';

const MIB = 2 ** 20;

function loopOver(path, offset = 0, sizeBytes = 0) {
  const device = system('losetup', '--find', '--show', `--offset=${offset}`, `--sizelimit=${sizeBytes}`, path);
  onTestFinished(() => void system('losetup', '--detach', device));
  return device;
}

function newFolder() {
  const folder = newPath();
  fs.mkdirSync(folder);
  return folder;
}

function mount(device) {
  const folder = newFolder();
  system('mkfs.ext4', '-qF', device);
  system('mount', device, folder);
  onTestFinished(() => void system('umount', '--lazy', folder));
  return folder;
}

/** Another node for a device, outside /dev. */
function nodeFor(device) {
  const node = newPath();
  const number = fs.readFileSync(`/sys/class/block/${basename(device)}/dev`, 'utf8').trim();
  system('mknod', node, 'b', ...number.split(':'));
  return node;
}

async function expectRefused(targets, reason) {
  for (const target of targets) {
    const outcome = await open(target, { write: true }).then(
      (disk) => disk.close(),
      (error) => error,
    );
    expect(outcome, target).toMatchObject({ code: 'EBUSY', message: expect.stringContaining(reason) });
    await (await open(target)).close();
  }
}

async function expectWritable(...targets) {
  for (const target of targets) await (await open(target, { write: true })).close();
}

describe('the write guard', () => {
  test('refuses the image under a mount, and each loop device over either', async (context) => {
    const { device, file } = newLoopDevice(context);
    await expectWritable(file);
    const twin = loopOver(file);
    await expectWritable(twin, device);
    const folder = mount(device);
    const link = newPath();
    fs.linkSync(file, link);
    const aliases = [file, link, twin, loopOver(twin), loopOver(device), loopOver(nodeFor(device)), nodeFor(twin)];
    await expectRefused(aliases, `${basename(device)} is mounted at ${folder}`);
    await (await open(`${folder}/ordinary`, { write: true, create: true })).close();
    await expectWritable(newFile('beside the image'), loopOver(newFile(Buffer.alloc(MIB))));
  });

  test('refuses all that lies under a mounted stack of loop devices', async (context) => {
    const { device, file } = newLoopDevice(context);
    const middle = loopOver(nodeFor(device));
    const folder = mount(loopOver(middle));
    await expectRefused([middle, device, file], `is mounted at ${folder}`);
  });

  test('follows an image that is renamed or deleted, and not its old name', async (context) => {
    const { device, file } = newLoopDevice(context);
    const [renamed, link] = [newPath(), newPath()];
    const twin = loopOver(file);
    mount(device);
    fs.renameSync(file, renamed);
    fs.writeFileSync(file, 'another file');
    await expectRefused([renamed, twin], 'is mounted');
    fs.linkSync(renamed, link);
    fs.rmSync(renamed);
    // A new process has learnt nothing from the names that the image had.
    const { stdout } = await runScript(`import { open } from 'qpair';
      for (const path of ${JSON.stringify([link, twin, file])})
        console.log(await open(path, { write: true }).then((disk) => disk.close(), (error) => error.code));`);
    expect(stdout).toBe('EBUSY\nEBUSY\nundefined\n');
  });

  test('refuses only the ranges that overlap the mount', async (context) => {
    const { device, file } = newLoopDevice(context);
    mount(loopOver(file, 4 * MIB, 4 * MIB));
    await expectWritable(loopOver(file, 0, 4 * MIB), loopOver(file, 8 * MIB), loopOver(device, 8 * MIB, MIB));
    const upper = loopOver(file, 2 * MIB);
    await expectWritable(loopOver(upper, MIB, MIB));
    await expectRefused([loopOver(file, 8 * MIB - 512), loopOver(upper, MIB, MIB + 512), device, file], 'is mounted');
  });

  test('tells the partitions of an image apart', async (context) => {
    const { device, file } = newLoopDevice(context);
    for (const number of [1, 2]) system('addpart', device, `${number}`, `${number * 8192}`, '8192');
    mount(nodeFor(`${device}p1`));
    await expectWritable(nodeFor(`${device}p2`), loopOver(file, 8 * MIB, 4 * MIB));
    await expectRefused([loopOver(file, 7 * MIB, 4 * MIB), file], 'p1 is mounted');
  });

  test('sees a mount in another mount namespace', async (context) => {
    const { device, file } = newLoopDevice(context);
    system('mkfs.ext4', '-q', device);
    const script = 'mount "$0" "$1" && echo && read _; umount "$1"';
    const child = spawn('unshare', ['--mount', 'sh', '-c', script, device, newFolder()]);
    onTestFinished(() => once(child.stdin.end() && child, 'exit'));
    await once(child.stdout, 'data');
    await expectRefused([file, loopOver(file), loopOver(device)], 'another namespace');
  });

  test('refuses what lies under a mount where there is no sysfs', async (context) => {
    const { device, file } = newLoopDevice(context);
    mount(loopOver(device));
    const library = `import { open } from ${JSON.stringify(`${ROOT}dist/index.js`)};
      for (const path of ${JSON.stringify([file, device, newFile('beside the image')])})
        console.log(await open(path, { write: true }).then((disk) => disk.close(), (error) => error.code));`;
    const script = 'mount -t tmpfs none /sys && exec "$0" --input-type=module --eval "$1"';
    const { stdout, stderr } = await runCommand('unshare', ['--mount', 'sh', '-c', script, process.execPath, library]);
    expect(stdout, stderr).toBe('EBUSY\nEBUSY\nundefined\n');
  });

  test('knows an image in an overlay and in its upper layer for one file', async (context) => {
    newLoopDevice(context);
    const [lower, upper, work, merged] = Array.from({ length: 4 }, newFolder);
    const options = `lowerdir=${lower},upperdir=${upper},workdir=${work}`;
    context.skip(spawnSync('mount', ['-t', 'overlay', '-o', options, 'none', merged]).status !== 0, 'needs overlayfs');
    onTestFinished(() => void system('umount', '--lazy', merged));
    for (const name of ['a', 'b', 'idle']) fs.writeFileSync(`${merged}/${name}`, Buffer.alloc(4 * MIB));
    mount(loopOver(`${merged}/a`));
    mount(loopOver(`${upper}/b`));
    await expectRefused([`${merged}/a`, `${upper}/a`, loopOver(`${upper}/a`), `${merged}/b`], 'is mounted');
    await expectWritable(`${merged}/idle`, `${upper}/idle`);
  });

  test('keeps an alias from being mounted until the writer closes', async (context) => {
    const { device, file } = newLoopDevice(context);
    const claim = () => fs.closeSync(fs.openSync(device, fs.constants.O_RDONLY | fs.constants.O_EXCL));
    for (const target of [file, loopOver(file)]) {
      const disk = await openForTest(target, { write: true });
      expect(claim).toThrow(/EBUSY/);
      await disk.close();
      expect(claim).not.toThrow();
    }
  });

  test('lets exactly one of two concurrent writers that exclude each other open', async (context) => {
    const { device, file } = newLoopDevice(context);
    const twin = loopOver(file);
    for (const each of [device, twin]) {
      for (const number of [1, 2]) system('addpart', each, `${number}`, `${number * 8192}`, '8192');
    }
    // Each starts with its own node, which excludes the other's second.
    const targets = [device, nodeFor(`${twin}p1`)];
    for (let round = 0; round < 30; round++) {
      const outcomes = await Promise.allSettled(targets.map((target) => open(target, { write: true })));
      for (const { value } of outcomes) await value?.close();
      expect(outcomes.map(({ reason }) => reason?.code ?? 'opened').sort()).toEqual(['EBUSY', 'opened']);
    }
  });

  test('knows a file to be plain only while it backs no loop device', async (context) => {
    newLoopDevice(context);
    const path = newFile(Buffer.alloc(MIB));
    const file = fs.statSync(path, { bigint: true });
    // Any uevent on the machine empties the cache.
    await expect.poll(async () => (await claimFile(path, file)) ?? isKnownPlain(file)).toBe(true);
    loopOver(path);
    expect(isKnownPlain(file)).toBe(false);
    await (await claimFile(path, file)).close();
    expect(isKnownPlain(file)).toBe(false);
  });

  test('does not take an image for a plain file after running out of descriptors', async (context) => {
    const { device, file } = newLoopDevice(context);
    mount(device);
    const script = `import fs from 'node:fs';
      import { claimFile, isKnownPlain } from '#lib/backends/guard/index.js';
      const file = fs.statSync(${JSON.stringify(file)}, { bigint: true });
      const attempt = () => claimFile(${JSON.stringify(file)}, file).catch((error) => error.code);
      isKnownPlain(file);
      const held = [];
      try { for (;;) held.push(fs.openSync('/dev/null')); } catch {}
      const first = await attempt();
      for (const fd of held) fs.closeSync(fd);
      console.log(first, await attempt());`;
    const { stdout, stderr } = await runScript(script, { prefix: ['prlimit', '--nofile=256'] });
    expect(stdout, stderr).toBe('EMFILE EBUSY\n');
  });

  test('protects the image from a user who may not open the loop device', async (context) => {
    const { device, file } = newLoopDevice(context);
    fs.chmodSync(file, 0o666);
    mount(device);
    // Everything is loaded first, since the checkout may be closed to that user.
    const { stdout, stderr } = await runScript(`import { open } from 'qpair';
      import fs from 'node:fs';
      await (await open(${JSON.stringify(file)})).close();
      fs.chmodSync(${JSON.stringify(dirname(file))}, 0o755);
      process.setgid(65534);
      process.setuid(65534);
      console.log(await open(${JSON.stringify(file)}, { write: true }).catch((error) => error.code));`);
    context.skip(stdout === 'EACCES\n', 'needs a checkout that other users can enter');
    expect(stdout, stderr).toBe('EBUSY\n');
  });

  test('does not wait for a server that hangs under another loop device', async (context) => {
    const folder = dirname((await faultyDevice(context)).control);
    // The folder is named for the shell whose child is the server.
    const [, shell] = /(\d+)\/fuse$/.exec(folder);
    const server = Number(fs.readFileSync(`/proc/${shell}/task/${shell}/children`, 'utf8'));
    const targets = [newFile('data'), newLoopDevice(context).device];
    process.kill(server, 'SIGSTOP');
    onTestFinished(() => void process.kill(server, 'SIGCONT'));
    const script = `import { open } from 'qpair';
      for (const path of ${JSON.stringify(targets)}) await (await open(path, { write: true })).close();
      console.log('opened');`;
    const { stdout, stderr } = await runScript(script, { timeout: 20_000 });
    expect(stdout, stderr).toBe('opened\n');
  });

  test('covers what the command and qpair/testing write', async (context) => {
    const { device, file } = newLoopDevice(context);
    const bench = (...args) => runCli(['bench', '--size=32m', '--number_ios=1', ...args]);
    const refusal = (status, text) => ({ status, stderr: expect.stringContaining(text) });
    expect(await bench(device, '--rw=read', '--size=1m', `--output=${file}`)).toMatchObject(refusal(2, 'the target'));
    mount(device);
    const prefix = newPath();
    fs.symlinkSync(file, `${prefix}_bw.1.log`);
    const runs = await Promise.all([
      bench(file, '--rw=write'),
      bench('sim:', '--rw=read', `--html=${file}`),
      bench('sim:', `--write_bw_log=${prefix}`),
      bench('sim:', '--rw=read', `--output=${nodeFor(loopOver(newFile(Buffer.alloc(MIB))))}`),
    ]);
    expect(runs).toMatchObject([...[1, 2, 2].map((status) => refusal(status, 'is mounted')), refusal(2, 'a device')]);
    for (const [path, text] of [
      [file, 'is mounted'],
      [loopOver(newFile(Buffer.alloc(MIB))), 'a device'],
    ]) {
      const script = '"$0" "$1" bench sim: --rw=read --size=8k >>"$2"';
      expect(await runCommand('sh', ['-c', script, process.execPath, CLI, path])).toMatchObject(refusal(2, text));
    }
    expect(fs.statSync(file).size).toBe(16 * MIB);
    vi.stubEnv('QPAIR_TEST_DEVICE', file);
    onTestFinished(() => vi.unstubAllEnvs());
    await expect(createTestDevice({ size: MIB })).rejects.toMatchObject({ code: 'EBUSY' });
  });
});

test('no file is made among the device nodes, however the folder is spelt', async ({ skip }) => {
  skip(spawnSync('unshare', ['--mount', 'true']).status !== 0, 'needs permission to make a mount namespace');
  const [cwd, elsewhere] = [newFolder(), newFolder()];
  fs.symlinkSync('/dev/mapper', `${cwd}/link`);
  fs.symlinkSync('/dev/mapper/typo', `${cwd}/dangling`);
  const paths = ['/dev/typo', '/dev/mapper/typo', '/dev/vg/typo', 'link/typo', 'link/../typo', `${elsewhere}/typo`];
  const library = `import { open } from ${JSON.stringify(`${ROOT}dist/index.js`)};
    for (const path of ${JSON.stringify([...paths, '/dev/shm/wanted'])})
      await open(path, { write: true, create: true, direct: false }).then((disk) => disk.close(), (error) => console.log(error.code));`;
  // The namespace has a /dev of its own, so a failure leaves nothing in the machine's.
  const script = `mount -t tmpfs none /dev && mkdir /dev/mapper /dev/shm && mknod /dev/null c 1 3 || exit
    mount --bind /dev/mapper "$3"
    "$0" --input-type=module --eval "$2"
    for words in link/typo link 'sim: --output=dangling' /dev/shm/benched; do
      "$0" "$1" bench --rw=write --size=8k $words >/dev/null 2>&1; echo $?
    done
    find /dev -type f | sort`;
  const args = ['--mount', 'sh', '-c', script, process.execPath, CLI, library, elsewhere];
  const { stdout, stderr } = await runCommand('unshare', args, { cwd });
  const expected = [...paths.map(() => 'ENOENT'), '2', '2', '2', '0', '/dev/shm/benched', '/dev/shm/wanted'];
  expect(stdout.trim().split('\n'), stderr).toEqual(expected);
});
