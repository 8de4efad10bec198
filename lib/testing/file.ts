import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { errorOf, failureOf } from '../base/errors.js';
import type { DeviceShape, MadeDevice } from './maker.js';

function makeIn(parent: string, size: number): MadeDevice {
  const folder = fs.mkdtempSync(join(resolve(parent), 'qpair-device-'));
  const remove = () => fs.rmSync(folder, { recursive: true, force: true });
  try {
    const target = join(folder, 'device.img');
    fs.writeFileSync(target, '');
    fs.truncateSync(target, size);
    fs.closeSync(fs.openSync(target, fs.constants.O_RDWR | fs.constants.O_DIRECT));
    return { target, remove };
  } catch (error) {
    remove();
    throw error;
  }
}

/** A sparse file that allows direct I/O, which /tmp does not where it is an older kernel's tmpfs. */
export async function makeFile({ size }: DeviceShape): Promise<MadeDevice> {
  const errors: unknown[] = [];
  for (const parent of [tmpdir(), '/var/tmp']) {
    try {
      return makeIn(parent, size);
    } catch (error) {
      errors.push(error);
    }
  }
  const failure = { ...failureOf(errors[0]), cure: 'set TMPDIR to a writable folder on a disk' };
  throw errorOf(failure, `cannot make a file for direct I/O in ${tmpdir()}`, { cause: errors[0] });
}
