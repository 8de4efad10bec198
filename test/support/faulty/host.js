// What a faulty device takes from the host, and how it is given back.
import { spawnSync } from 'node:child_process';
import {
  closeSync,
  existsSync,
  fsyncSync,
  openSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A device's mount points are in a folder of this name, followed by the id of the process that will remove it. */
export const FOLDER_PREFIX = join(realpathSync(tmpdir()), 'qpair-faulty-');
/** More files beside `data`, with the same bytes. */
export const TWIN_NAMES = Array.from({ length: 8 }, (_, index) => `twin-${index}`);
/** The environment of the server and the tools, which leaves out the sanitizers' preloaded libraries. */
export const TOOL_ENV = { PATH: `${process.env.PATH}:/sbin:/usr/sbin` };

/** Runs one of the system's tools, and returns its output. */
export function tool(command, ...args) {
  const { status, error, stdout, stderr } = spawnSync(command, args, { encoding: 'utf8', env: TOOL_ENV });
  if (status !== 0) throw new Error(`${command} ${args.join(' ')}: ${error?.message ?? stderr.trim()}`);
  return stdout.trim();
}

function attempt(step) {
  try {
    return step();
  } catch {
    return undefined;
  }
}

/** The kernel keeps a failed write-back for the next fsync of a device, even that of the loop device's next user. */
export function forgetErrors(device) {
  const fd = openSync(device, 'r');
  attempt(() => fsyncSync(fd));
  closeSync(fd);
}

/** Undoes as much of a device as was made. The kernel detaches a loop device that is still open at its last close. */
export function dismantle(folder) {
  const unmount = (name) => attempt(() => tool('umount', '--lazy', '--no-canonicalize', `${folder}/${name}`));
  unmount('mount');
  for (const name of readdirSync('/sys/block')) {
    const backing = attempt(() => readFileSync(`/sys/block/${name}/loop/backing_file`, 'utf8'));
    if (!backing?.startsWith(`${folder}/fuse/data`)) continue;
    attempt(() => forgetErrors(`/dev/${name}`));
    attempt(() => tool('losetup', '--detach', `/dev/${name}`));
  }
  unmount('fuse');
  for (const path of [`${folder}/mount`, `${folder}/fuse`, folder]) attempt(() => rmdirSync(path));
}

/** Dismantles the devices whose own clean-up was killed too. */
export function dismantleAbandoned() {
  const parent = realpathSync(tmpdir());
  for (const folder of readdirSync(parent).map((name) => join(parent, name))) {
    const pid = folder.startsWith(FOLDER_PREFIX) && folder.slice(FOLDER_PREFIX.length);
    if (pid && !existsSync(`/proc/${pid}`)) dismantle(folder);
  }
}
