import { randomBytes } from 'node:crypto';
import { open } from 'node:fs/promises';
import { freemem } from 'node:os';
import { explain, invalid } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { makeDisposable, type TestDevice } from './device.js';
import { MIB, wholeMib } from './maker.js';

const STAND_INS = { loop: 'a loop device over the page cache', file: 'a temporary file' };

// A block that was never written is read without touching memory or the medium.
async function fill({ target, size }: TestDevice): Promise<void> {
  const noise = randomBytes(MIB);
  const file = await open(target, 'r+');
  try {
    for (let position = 0; position < size; position += MIB) await file.writeFile(noise);
    await file.sync();
  } finally {
    await file.close();
  }
}

/** A disposable device full of data, for `--null-blk`. It is never a real drive, whatever the environment names. */
export async function createBenchDevice(sizeBytes = 256 * MIB): Promise<TestDevice> {
  // null_blk's pages cannot be swapped out or reclaimed, and the page cache holds a second copy during the fill.
  const room = Math.min(freemem(), process.constrainedMemory() || Infinity) / 2;
  if (sizeBytes > room) {
    throw invalid(
      `--null-blk would keep ${formatSize(sizeBytes)} in memory`,
      `give a --size under ${formatSize(room)}`,
    );
  }
  const device = await makeDisposable({ size: wholeMib(sizeBytes), blockSize: 512 });
  try {
    await fill(device);
  } catch (error) {
    await device.remove();
    throw explain(error, `cannot fill ${device.target}`, { ENOSPC: 'give a smaller --size, or set TMPDIR' });
  }
  if (device.kind !== 'loop' && device.kind !== 'file') return device;
  return { ...device, warnings: [`these figures are from ${STAND_INS[device.kind]}: ${device.warnings[0]}`] };
}
