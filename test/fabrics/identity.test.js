// The namespace's UUID follows the drive or the file, and not the name under which it was opened.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { open, serve } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { origins } from '#lib/base/os/origin.js';
import { runCli } from '../support/child.js';
import { faultyDevice } from '../support/faulty-device.js';
import { newFile, newLoopDevice, newPath, openForTest, system } from '../support/files.js';
import { MEMORY, StubDisk, spawnTarget } from './targets.js';
import { command, dataOf, rawAdmin } from './wire.js';

const NQN = 'nqn.2026-01.com.example:data';
const UUID = '0123abcd-4567-489a-bcde-f0123456789a';
const image = (text = 'MINE') => newFile(Buffer.alloc(1 << 20, text));

/** The UUID in Identify's list of descriptors, as a host reads it. */
async function uuidOnWire(info) {
  const { admin } = await rawAdmin(info);
  const list = dataOf(await admin.ask(command({ opcode: 6, nsid: 1, length: 4096, dwords: [3] })));
  admin.socket.destroy();
  expect([list[0], list[1]]).toEqual([3, 16]);
  return list.toString('hex', 4, 20).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

async function uuidOfDisk(disk, options) {
  const server = await serve(disk, { port: 0, nqn: NQN, ...options });
  return uuidOnWire(server.info).finally(() => server.close());
}

async function uuidOf(target, options, openOptions) {
  const disk = await open(target, openOptions);
  return uuidOfDisk(disk, options).finally(() => disk.close());
}

async function start(target, options) {
  const disk = await open(target, { write: true });
  const server = await serve(disk, { port: 0, nqn: NQN, write: true, ...options });
  const stop = () => server.close().then(() => disk.close());
  onTestFinished(stop);
  return { ...server.info, stop };
}

describe('a host whose target restarts', () => {
  /** Serves `path`, and then what `change` returns. Resolves to the first bytes that the host then reads. */
  async function readAfter(path, change, options = () => ({})) {
    const first = await start(path);
    const host = await openForTest(`${first.target}?reconnect-timeout=500ms`, { write: true });
    await first.stop();
    await start(change(), { port: first.port, ...options(first) });
    const buffer = Buffer.alloc(4096);
    await host.read(buffer, 0);
    return buffer.toString('latin1', 0, 4);
  }

  test('goes on with the same file under a new name', async () => {
    const [path, moved] = [image(), newPath()];
    expect(await readAfter(path, () => fs.renameSync(path, moved) ?? moved)).toBe('MINE');
  });

  test('refuses another file under the old name, and names the UUID that it knew', async () => {
    const path = image();
    const message = expect.stringContaining(await uuidOf(path));
    const read = readAfter(path, () => fs.renameSync(image('ELSE'), path) ?? path);
    await expect(read).rejects.toMatchObject({ code: 'ERR_QPAIR_DISCONNECTED', message });
  });

  test('goes on with a copy that is served with the old UUID', async () => {
    const keep = ({ uuid }) => ({ uuid });
    expect(await readAfter(image(), () => image('COPY'), keep)).toBe('COPY');
  });
});

describe('the UUID of a file', () => {
  test('outlasts writes, a new size and a new mode, and is the same through links', async () => {
    const [path, hard, soft] = [image(), newPath(), newPath()];
    const uuid = await uuidOf(path);
    fs.appendFileSync(path, Buffer.alloc(4096));
    fs.chmodSync(path, 0o600);
    fs.linkSync(path, hard);
    fs.symlinkSync(hard, soft);
    expect([await uuidOf(path), await uuidOf(hard), await uuidOf(soft)]).toEqual([uuid, uuid, uuid]);
  });

  test('changes when the file is deleted and made again, although its inode may be reused', async () => {
    const path = image();
    const uuid = await uuidOf(path);
    await expect.poll(() => fs.statSync(newFile('')).ctimeMs).toBeGreaterThan(fs.statSync(path).ctimeMs);
    fs.rmSync(path);
    fs.writeFileSync(path, Buffer.alloc(1 << 20));
    expect(await uuidOf(path)).not.toBe(uuid);
  });

  test.each([{}, { engine: 'aio' }, { engine: 'threads' }, { policy: { name: 'cinterrupts', sideCore: true } }])(
    'is that of the file that was opened with %j, whatever has its name by now',
    async (options) => {
      const path = image();
      const uuid = await uuidOf(path);
      const disk = await openForTest(path, options);
      fs.renameSync(image('ELSE'), path);
      expect(await uuidOfDisk(disk)).toBe(uuid);
    },
  );

  test('differs between subsystems, since Linux refuses a UUID that it has seen in another', async () => {
    const path = image();
    expect(await uuidOf(path, { nqn: 'other' })).not.toBe(await uuidOf(path));
  });

  test('comes with a warning if the file system keeps no time of birth, unless it is given', async (context) => {
    const { target } = await faultyDevice(context, { kind: 'fuse', sizeBytes: 1 << 20 });
    const warnings = [];
    const onWarning = (text) => warnings.push(text);
    await uuidOf(target, { onWarning }, { direct: false });
    await uuidOf(target, { onWarning, uuid: UUID }, { direct: false });
    await uuidOf(image(), { onWarning });
    expect(warnings).toEqual([expect.stringMatching(/no time of birth.*--uuid/)]);
  });
});

describe('the UUID of a drive', () => {
  test("follows a loop device's file and offset, and not its number", async (context) => {
    const [mine, other] = [newLoopDevice(context), newLoopDevice(context)];
    const attach = (...flags) => {
      const device = system('losetup', '--find', '--show', ...flags, mine.file);
      onTestFinished(() => void system('losetup', '--detach', device));
      return device;
    };
    const uuid = await uuidOf(mine.device);
    expect(await uuidOf(attach())).toBe(uuid);
    expect(new Set([uuid, await uuidOf(other.device), await uuidOf(attach('--offset=4096'))]).size).toBe(3);
  });

  test('follows the remote namespace that is served on, and not its address', async () => {
    const [mine, again] = [await start(MEMORY, { uuid: UUID }), await start(MEMORY, { uuid: UUID })];
    const uuid = await uuidOf(mine.target);
    expect(await uuidOf(again.target)).toBe(uuid);
    await mine.stop();
    expect(await uuidOf((await start(MEMORY, { port: mine.port })).target)).not.toBe(uuid);
  });
});

// Hosts remember a UUID across an upgrade of the target, so what it is made from must never change.
describe('the derivation', () => {
  function expectMadeFrom(uuid, text) {
    const hash = createHash('sha256').update(`${NQN}\0${text}`).digest();
    hash[6] = (hash[6] & 0x0f) | 0x80;
    hash[8] = (hash[8] & 0x3f) | 0x80;
    expect(uuid.replaceAll('-', '')).toBe(hash.toString('hex', 0, 16));
  }

  test("takes a file's inode number and time of birth", async () => {
    const path = image();
    expectMadeFrom(await uuidOf(path), system('stat', '--format=file %i %.9W', path).replace('.', ''));
  });

  test.each([
    [`uuid.${UUID}`, { wwid: `uuid.${UUID}`, 'device/serial': 'S1' }],
    ['eui.0025385b71b07e2f S1', { wwid: 'eui.0025385b71b07e2f', 'device/serial': 'S1  ' }],
    ['device/wwid naa.5000c500a1b2c3d4', { 'device/wwid': 'naa.5000c500a1b2c3d4' }],
    ['dm/uuid LVM-abc', { 'dm/uuid': 'LVM-abc' }],
    [`md/uuid ${UUID}`, { 'md/uuid': UUID }],
    ['device/cid 035344534331', { 'device/cid': '035344534331' }],
    ['serial vol-1 from 1048576', { serial: 'vol-1', 'part/partition': 1, 'part/start': 2048 }],
    [`boot ${system('cat', '/proc/sys/kernel/random/boot_id')} 9`, { 'dm/uuid': '', diskseq: 9 }],
  ])('takes "%s" from sysfs', async (text, files) => {
    const folder = newPath();
    for (const [name, value] of Object.entries(files)) {
      fs.mkdirSync(dirname(join(folder, name)), { recursive: true });
      fs.writeFileSync(join(folder, name), `${value}\n`);
    }
    const disk = new StubDisk();
    origins.set(disk.info, { kind: 'sysfs', folder: 'part/start' in files ? join(folder, 'part') : folder });
    expectMadeFrom(await uuidOfDisk(disk), text);
  });
});

describe('a given UUID', () => {
  test.each([UUID.toUpperCase(), `uuid.${UUID}`])(
    'as %s is what hosts see and what the command prints',
    async (text) => {
      const target = await spawnTarget(MEMORY, `--uuid=${text}`);
      onTestFinished(() => target.stop());
      expect([await uuidOnWire(target), target.uuid]).toEqual([UUID, UUID]);
    },
  );

  test.each(['', 'abc', `${UUID}\n`, UUID.replace('a', 'g'), UUID.replace(/\w/g, '0'), 7])('cannot be %j', (uuid) =>
    expect(serve(new StubDisk(), { port: 0, uuid })).rejects.toThrow(/option uuid of serve\(\) is .*uuidgen/),
  );

  test('is checked by the command', async () => {
    const stderr = expect.stringMatching(/--uuid is 'abc'/);
    expect(await runCli(['serve', MEMORY, '--port=0', '--uuid=abc'])).toMatchObject({ status: 2, stderr });
  });
});
