// The cures for the errnos that any backend's requests can end with.

import type { Failure } from '../base/errors.js';
import { errnoName, errnoText } from '../base/errors.js';
import { statusOf } from '../base/request.js';
import { describeStatus } from '../nvme/status.js';

const CHECK_DEVICE = 'check the device and the kernel\'s log ("dmesg")';

/** What to do when a file cannot grow, by the error's code. */
export const SPACE_CURES = {
  ENOSPC: 'free some space, and try again',
  EDQUOT: 'free some space, or raise the quota',
  EFBIG: 'keep within the largest size that the file system and "ulimit -f" allow',
};

const CURES: Readonly<Record<string, string>> = {
  ...SPACE_CURES,
  ENODEV: `it was removed or has shrunk: ${CHECK_DEVICE}`,
  EOPNOTSUPP: 'the device or its file system does not offer this operation',
  ENOMEM: 'raise the memlock limit ("ulimit -l"), or free some memory',
  EPERM: 'check that the device or file is not read-only, and that you may use it',
};

/** Explains a failed result, which is minus an errno or an NVMe status, where its backend has nothing better to say. */
export function describeResult(result: number): Failure {
  const status = statusOf(result);
  if (status !== undefined) return describeStatus(status);
  const code = errnoName(-result);
  return { code, cause: errnoText(-result), cure: CURES[code] ?? CHECK_DEVICE };
}
