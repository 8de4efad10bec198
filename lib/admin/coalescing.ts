import { existsSync } from 'node:fs';
import { KernelAdmin } from '../backends/passthrough/admin.js';
import type { AdminHandle } from '../backends/schemes.js';
import { errorOf, invalid, show, unsupported } from '../base/errors.js';
import { checkOptions, integer, string } from '../base/input/check.js';
import { onExit } from '../base/os/cleanup.js';
import { parseCount, parseDuration } from '../base/units.js';
import type { Admin } from '../nvme/admin.js';
import {
  coalescingChange,
  type DriveCoalescing,
  encodeCoalescing,
  getCoalescing,
  setCoalescing,
} from '../nvme/features.js';
import { describeStatus } from '../nvme/status.js';
import { finish } from '../nvme/steps.js';
import { isDeviceNode, openController } from './controller.js';

/** A change to a drive's coalescing that is still in force. */
export interface CoalescingChange extends AsyncDisposable {
  readonly previous: DriveCoalescing;
  /** Puts `previous` back. It also happens when the process exits or is interrupted. A second call does nothing. */
  restore(): Promise<void>;
}

/** Reads `32,100us` or `off`. */
export function parseDriveCoalescing(text: string): DriveCoalescing {
  if (text.trim().toLowerCase() === 'off') return { threshold: 1, timeoutNs: 0 };
  const parts = text.split(',');
  if (parts.length !== 2) throw invalid(`--drive-coalescing is ${show(text)}`, 'write it like 32,100us or off');
  const setting = {
    threshold: parseCount(parts[0], 'the threshold of --drive-coalescing'),
    timeoutNs: parseDuration(parts[1], 'the time of --drive-coalescing', 'us'),
  };
  encodeCoalescing(setting);
  return setting;
}

async function openDrive(target: string): Promise<AdminHandle> {
  // The setting reaches every user of the drive, so a file does not stand for the drive that holds it.
  const isFile = existsSync(string(target, 'the target')) && !isDeviceNode(target);
  const controller = isFile ? undefined : await openController(target);
  if (controller !== undefined) return controller;
  throw unsupported(
    `${show(target)} is not an NVMe drive, so it has no coalescing of its own`,
    'name one, like /dev/nvme0n1',
  );
}

/** Reads NVMe feature 08h. */
export async function getDriveCoalescing(target: string): Promise<DriveCoalescing> {
  const { admin, close } = await openDrive(target);
  return finish(getCoalescing(admin)).finally(close);
}

function restoreAtExit(admin: Admin, previous: DriveCoalescing): void {
  // qpair's own drivers need nothing here: their controller is reset as the process ends.
  if (!(admin instanceof KernelAdmin)) return;
  const { status } = admin.runSync(coalescingChange(previous));
  if (status === 0) return;
  throw errorOf(describeStatus(status), `${admin.name} could not restore its interrupt coalescing`);
}

/** Changes an open controller's coalescing. The change closes the controller when it is restored. */
export async function changeCoalescing(
  { admin, close }: AdminHandle,
  setting: DriveCoalescing,
): Promise<CoalescingChange> {
  let cancel = () => {};
  try {
    const previous = await finish(getCoalescing(admin));
    cancel = onExit(() => restoreAtExit(admin, previous));
    await finish(setCoalescing(admin, setting));
    let restored: Promise<void> | undefined;
    const restore = () => {
      restored ??= finish(setCoalescing(admin, previous)).finally(cancel).finally(close);
      return restored;
    };
    return { previous, restore, [Symbol.asyncDispose]: restore };
  } catch (error) {
    cancel();
    await close();
    throw error;
  }
}

/** The public function in lib/index.ts states the contract. */
export async function setDriveCoalescing(target: string, setting: DriveCoalescing): Promise<CoalescingChange> {
  const checks = { threshold: integer(1, 256), timeoutNs: integer(0, 25_500_000) };
  const { threshold, timeoutNs } = checkOptions('setDriveCoalescing', setting, checks);
  if (threshold === undefined || timeoutNs === undefined) {
    throw invalid(`the drive's coalescing is ${show(setting)}`, 'give both threshold and timeoutNs');
  }
  encodeCoalescing({ threshold, timeoutNs });
  return changeCoalescing(await openDrive(target), { threshold, timeoutNs });
}
