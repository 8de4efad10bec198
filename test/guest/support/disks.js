import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { basename } from 'node:path';
import { open } from 'qpair';
import { createTestDevice } from 'qpair/testing';
import { runCli } from '../../support/child.js';
import { kernelAtLeast, run, until } from './system.js';

/** The policies that leave the waiting to the kernel's own mechanisms, of those that this kernel has. */
export const MODES = ['interrupt', 'poll', ...(kernelAtLeast(6, 13) ? ['hybrid'] : [])];

/** The policy that polls the drive in a mode of `MODES`. Before Linux 6.8, passthrough does so only if it must. */
export const insisting = (mode) => (mode === 'poll' ? { name: 'poll', device: true } : mode);

/** Opens a disk for the length of `body`. */
export async function withDisk(target, options, body) {
  const disk = await open(target, options);
  try {
    return await body(disk);
  } finally {
    await disk.close();
  }
}

/** Each of these targets refuses to open for writing, and still reads. */
export async function assertGuarded(targets, message, code = 'EBUSY') {
  for (const target of targets) {
    const attempt = withDisk(target, { write: true }, () => {});
    await assert.rejects(attempt, { code, message }, target);
    await withDisk(target, {}, async (disk) => {
      assert.equal(await disk.read(disk.allocate(4096), 0), 4096);
      await assert.rejects(disk.write(disk.allocate(4096), 0), /read-only/);
    });
  }
}

export const assertWritable = (target) =>
  withDisk(target, { write: true }, async (disk) => assert.equal(await disk.write(disk.allocate(4096), 0), 4096));

/** A null_blk device with a poll queue, for the length of a test. `configure` writes one of its settings. */
export async function nullBlk(after) {
  const device = await createTestDevice({ kind: 'null_blk', size: 16 * 2 ** 20 });
  after(() => device.remove());
  const folder = fs.readdirSync('/sys/kernel/config/nullb').find((name) => name.startsWith('qpair-'));
  const configure = (setting, value) => fs.writeFileSync(`/sys/kernel/config/nullb/${folder}/${setting}`, value);
  return { block: device.target, name: basename(device.target), configure };
}

/** Two partitions of 16 MiB, for the length of a test. They are only in the kernel's memory. */
export function partitions(block, after) {
  return [1, 2].map((number) => {
    run('addpart', block, number, number * 32768, 32768);
    after(() => until('a partition to go', () => spawnSync('delpart', [block, String(number)]).status === 0));
    return `${block}p${number}`;
  });
}

/** A new, small file system at /mnt, for the length of a test. `type` is 'ext4' or 'xfs'. */
export function mountNew(block, after, type = 'ext4') {
  if (type === 'xfs') {
    run('mkfs.xfs', '-qfK', '-d', 'size=320m', block);
    run('mount', '-t', type, '-o', 'noatime', block, '/mnt');
  } else {
    // With these options it does no I/O of its own later, whose interrupts a test would count.
    const sizeKib = Math.min(run('blockdev', '--getsize64', block) / 1024, 65536);
    run('mkfs.ext4', '-qF', '-b', 4096, '-E', 'lazy_itable_init=0,lazy_journal_init=0', block, `${sizeKib}k`);
    run('mount', '-t', type, '-o', 'noatime,noinit_itable', block, '/mnt');
  }
  // The kernel lets go of a closed ring's file a moment later.
  after(() => until('/mnt to unmount', () => spawnSync('umount', ['/mnt']).status === 0));
}

/** The JSON that a qpair command prints. It throws if the command fails. */
export async function qpairJson(...args) {
  const { status, stdout, stderr } = await runCli([...args, '--output-format=json'], { timeout: 110_000 });
  if (status !== 0) throw new Error(`qpair ${args.join(' ')} exited with ${status}: ${stderr}`);
  return JSON.parse(stdout);
}
