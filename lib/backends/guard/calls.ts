import { addon } from '../../base/addon.js';

/** One share in the exclusive open of a block device. The threads of a process share one claim. */
export interface ClaimShare {
  /** Rejects with EBUSY if the device is in use. */
  readonly taken: Promise<unknown>;
  /** The last close of a device writes back its dirty pages, and this resolves after that. */
  release(): Promise<unknown>;
}

/** What the add-on offers the write guard. All that can wait for a drive runs on libuv's thread pool. */
interface GuardCalls {
  claimDevice(path: string): ClaimShare;
  /**
   * Asks the loop device at a path, which it opens to read. Once it has `answered`, `numbers` holds the `dev`, `ino`
   * and `rdev` of what backs it, in 64 bits each.
   */
  loopBacking(path: string): { readonly numbers: ArrayBuffer; readonly answered: Promise<unknown> };
  /** How many changes to devices the kernel has announced. Undefined if sysfs does not say. */
  ueventCount(): number | undefined;
}

export function guardCalls(): GuardCalls {
  return addon<GuardCalls>();
}
