import fs from 'node:fs';
import { codeOf, messageOf, unsupported } from '../base/errors.js';
import { onExit } from '../base/os/cleanup.js';
import { makeFile } from './file.js';
import { type DeviceShape, type MadeDevice, NODE_CURE, runTool } from './maker.js';

async function attach(path: string, blockSize: number): Promise<string> {
  try {
    return await runTool('losetup', '--find', '--show', `--sector-size=${blockSize}`, path);
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT') throw unsupported('losetup is not installed', 'install util-linux', { cause });
    const reason = messageOf(cause).trim().split('\n').at(-1) ?? '';
    throw unsupported(reason, `run as root (in Docker, with --privileged), and ${NODE_CURE}`, { cause });
  }
}

/**
 * A loop device that the kernel removes at its last close, over a file that has no name.
 * So nothing is left behind even by a process that is killed.
 */
export async function makeLoop(shape: DeviceShape): Promise<MadeDevice> {
  const file = await makeFile(shape);
  const cancel = onExit(file.remove);
  const target = await attach(file.target, shape.blockSize).finally(() => {
    cancel();
    file.remove();
  });
  try {
    const fd = fs.openSync(target, 'r');
    return { target, remove: () => fs.closeSync(fd) };
  } finally {
    await runTool('losetup', '--detach', target);
  }
}
