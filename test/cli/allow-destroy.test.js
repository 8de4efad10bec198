import { spawnSync } from 'node:child_process';
import { closeSync, constants, openSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { permitOf } from '#lib/cli/bench/permit.js';
import { runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

/** It only compares names, and opens nothing. */
async function allows(value, target) {
  const permit = await permitOf({ QPAIR_ALLOW_DESTROY: value });
  return permit !== false && permit(target);
}

describe('QPAIR_ALLOW_DESTROY', () => {
  const TCP = 'nvme+tcp://127.0.0.1:4420/nqn.2024-01.test:a';
  test.each([
    [TCP, 'nvme+tcp://127.0.0.1/nqn.2024-01.test:a/1?digest=1', true],
    [TCP, `${TCP}/2`, false],
    [TCP, TCP.replace('4420', '4421'), false],
    [`/nowhere:vfio://ffff:ff:1f.7:${TCP}`, 'vfio://FFFF:ff:1f.7/1', true],
    [`vfio://nonsense, ${TCP}`, TCP, true],
    ['vfio://ffff:ff:1f.7', 'vfio://ffff:ff:1f.7/2', false],
    ['1', TCP, false],
    ['::', TCP, false],
    ['/nowhere', '/elsewhere', false],
  ])('=%s, for %s, is %s', async (value, target, expected) => expect(await allows(value, target)).toBe(expected));

  test('allows the loop device that it names by any path, unless that is in use', async ({ skip, onTestFinished }) => {
    const cwd = scratchDirectory();
    const [image, link] = [join(cwd, 'image'), join(cwd, 'pci-0000:00:04.0')];
    writeFileSync(image, Buffer.alloc(2 ** 20));
    const made = spawnSync('losetup', ['--find', '--show', image], { encoding: 'utf8' });
    skip(made.status !== 0, 'needs a loop device');
    const device = made.stdout.trim();
    onTestFinished(() => spawnSync('losetup', ['--detach', device]));
    symlinkSync(device, link);
    expect(await allows(`/nowhere:${device}`, link)).toBe(true);
    expect(await allows(image, device)).toBe(false);

    const write = (command, value) =>
      runCli([command, '--name=w', '--rw=write', '--size=64k', '--direct=1', `--filename=${device}`], {
        cwd,
        env: { ...process.env, QPAIR_ALLOW_DESTROY: value },
      });
    const isBlank = () => readFileSync(image).every((byte) => byte === 0);
    const claim = openSync(device, constants.O_RDONLY | constants.O_EXCL);
    const [unnamed, inUse] = await Promise.all([write('fio', '1'), write('bench', link)]).finally(() =>
      closeSync(claim),
    );
    expect(unnamed).toMatchObject({ status: 1, stderr: expect.stringContaining('destroys its data') });
    expect(inUse.stderr).toMatch(/another program holds it/);
    expect(isBlank()).toBe(true);
    expect(await write('fio', link)).toMatchObject({ status: 0, stderr: '' });
    expect(isBlank()).toBe(false);
  });
});
