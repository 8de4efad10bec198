import { constants } from 'node:os';
import type { Failure } from '../../base/errors.js';
import { MEMLOCK_CURE } from './diagnose.js';

const { EIO, ENODEV, ENOMEM, EOPNOTSUPP, ETIMEDOUT, EPROTO } = constants.errno;

/** Why a controller was given up, as the errno that its requests then carry. */
export const Loss = { fatal: EIO, removed: ENODEV, unresponsive: EPROTO } as const;
export type Loss = (typeof Loss)[keyof typeof Loss];

const REOPEN = 'close every disk on it, then open it again';

const FAILURES = new Map<number, Failure>([
  [Loss.fatal, { code: 'ERR_QPAIR_NVME_FATAL', cause: 'the controller reported a fatal error', cure: REOPEN }],
  [Loss.unresponsive, { code: 'ERR_QPAIR_NVME_FATAL', cause: 'the controller did not survive a reset', cure: REOPEN }],
  [
    Loss.removed,
    {
      code: 'ERR_QPAIR_NVME_REMOVED',
      cause: 'the controller was removed, or the kernel is waiting to take it back',
      cure: 'close every disk on it',
    },
  ],
  [
    ETIMEDOUT,
    {
      code: 'ERR_QPAIR_TIMEOUT',
      cause: 'the controller did not finish the command in time, so it was aborted',
      cure: 'try again, or raise ?timeout=',
    },
  ],
  [ENOMEM, { code: 'ENOMEM', cause: 'the buffer could not be locked in memory for DMA', cure: MEMLOCK_CURE }],
  [EOPNOTSUPP, { code: 'EOPNOTSUPP', cause: 'the controller does not offer deallocation', cure: 'do without trim' }],
]);

/** Explains an errno that the queue pair itself gives. */
export function describeErrno(errno: number): Failure | undefined {
  return FAILURES.get(errno);
}
