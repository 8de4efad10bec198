import { explain, messageOf } from '../base/errors.js';
import { onExit } from '../base/os/cleanup.js';
import { makeFile } from './file.js';
import { makeLoop } from './loop.js';
import type { DeviceShape, MadeDevice } from './maker.js';
import { makeNullBlk } from './null-blk.js';

/** `'drive'` is the one named in `QPAIR_TEST_DEVICE`. */
export type TestDeviceKind = 'drive' | 'null_blk' | 'loop' | 'file';

export interface TestDevice extends AsyncDisposable {
  /** What to pass to `open()`. */
  readonly target: string;
  readonly kind: TestDeviceKind;
  /** The bytes, from position 0, that the test may use. They start as zeros, except on a `'drive'`. */
  readonly size: number;
  /** Why each better kind could not be had, with the cure. */
  readonly warnings: readonly string[];
  /** Close its disks first. It also happens when the process exits, and a second call does nothing. */
  remove(): Promise<void>;
}

export const MAKERS = { null_blk: makeNullBlk, loop: makeLoop, file: makeFile } as const;

export function toDevice(kind: TestDeviceKind, made: MadeDevice, size: number, warnings: string[] = []): TestDevice {
  const cancel = onExit(made.remove);
  let removed = false;
  const remove = async () => {
    if (removed) return;
    try {
      made.remove();
    } catch (error) {
      throw explain(error, `cannot remove ${made.target}`);
    }
    removed = true;
    cancel();
  };
  return { target: made.target, kind, size, warnings, remove, [Symbol.asyncDispose]: remove };
}

/** The best device that can be made here from nothing. */
export async function makeDisposable(shape: DeviceShape): Promise<TestDevice> {
  const warnings: string[] = [];
  for (const kind of ['null_blk', 'loop'] as const) {
    try {
      return toDevice(kind, await MAKERS[kind](shape), shape.size, warnings);
    } catch (error) {
      warnings.push(`no ${kind} device: ${messageOf(error)}`);
    }
  }
  return toDevice('file', await makeFile(shape), shape.size, warnings);
}
