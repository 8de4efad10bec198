import { invalid, show } from '../base/errors.js';
import { type Check, checkOptions, integer, oneOf } from '../base/input/check.js';
import { checkRuntime } from '../base/os/runtime.js';
import { MAKERS, makeDisposable, type TestDevice, type TestDeviceKind, toDevice } from './device.js';
import { MIB, wholeMib } from './maker.js';
import { takeNamedDrive, VARIABLE } from './named.js';

export type { TestDevice, TestDeviceKind };

export interface TestDeviceOptions {
  /** In bytes, up to 1 TiB, and rounded up to a whole MiB. The default is 64 MiB. Only what is written takes room. */
  size?: number | undefined;
  /** Of a null_blk or loop device. The default is 512. A drive and a file have their own: see `disk.info`. */
  blockSize?: 512 | 4096 | undefined;
  /** Takes this kind or fails, for a test that needs it. */
  kind?: TestDeviceKind | undefined;
}

const blockSizeCheck: Check<512 | 4096> = (value, what) => {
  if (value !== 512 && value !== 4096) throw invalid(`${what} is ${show(value)}`, 'give 512 or 4096');
  return value;
};

/**
 * Gives a test a device to overwrite: the drive named in `QPAIR_TEST_DEVICE`, else a memory-backed null_blk, else a
 * loop device, else a temporary file. It never picks a real drive by itself. A named drive that cannot be written is
 * an error, and one that another test holds is waited for.
 */
export async function createTestDevice(options?: TestDeviceOptions): Promise<TestDevice> {
  checkRuntime();
  const { size, blockSize, kind } = checkOptions('createTestDevice', options, {
    size: integer(1, 2 ** 40),
    blockSize: blockSizeCheck,
    kind: oneOf(['drive', 'null_blk', 'loop', 'file']),
  });
  const shape = { size: wholeMib(size ?? 64 * MIB), blockSize: blockSize ?? 512 };
  if (kind !== undefined && kind !== 'drive') return toDevice(kind, await MAKERS[kind](shape), shape.size);
  const named = process.env[VARIABLE]?.trim();
  if (named) return toDevice('drive', await takeNamedDrive(named, shape), shape.size);
  if (kind === 'drive') throw invalid(`${VARIABLE} is not set`, 'set it to a drive whose data may be destroyed');
  return makeDisposable(shape);
}
