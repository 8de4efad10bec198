// What the makers of each kind of device share.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

export const MIB = 2 ** 20;
export const NODE_CURE = "share the host's devices (in Docker, -v /dev:/dev)";

export interface DeviceShape {
  /** In bytes: a whole number of MiB. */
  readonly size: number;
  readonly blockSize: number;
}

export interface MadeDevice {
  readonly target: string;
  /** It blocks, so that it can also run as the process exits. */
  remove(): void;
}

/** Runs one of the system's tools, which a user's PATH often lacks, and returns what it printed. */
export async function runTool(name: string, ...args: string[]): Promise<string> {
  const env = { ...process.env, PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin` };
  const { stdout } = await promisify(execFile)(name, args, { env, timeout: 60_000 });
  return stdout.trim();
}

/** Rounded up, since null_blk counts its size in MiB. */
export function wholeMib(bytes: number): number {
  return Math.ceil(bytes / MIB) * MIB;
}
