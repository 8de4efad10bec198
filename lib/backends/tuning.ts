// What a benchmark's job may ask of the kernel's path, beyond the options of `open()`.
import { errorOf, type QpairError, UNSUPPORTED } from '../base/errors.js';
import type { Finding } from '../base/finding.js';

/** The kernel thread of IORING_SETUP_SQPOLL, which takes requests from a ring so that they need no system call. */
export interface SqThread {
  /** It is null if the thread may run on any CPU. */
  readonly cpu: number | null;
}

export interface KernelTuning {
  /** Every transfer then goes through a ring that has one, or the target is refused. */
  readonly sqThread: SqThread | undefined;
  /** Whether the thread has been given an I/O priority. Urgent requests then keep that one too. */
  readonly hasPriority: boolean;
  /** Whether a flush is an fsync, and not an fdatasync. */
  readonly flushesMetadata: boolean;
  /** Whether a durable write has RWF_SYNC, and not RWF_DSYNC. */
  readonly writesMetadata: boolean;
  /** The pattern of access that posix_fadvise announces on the descriptor. */
  readonly advice: 'random' | 'sequential' | undefined;
}

/** The error for a target that cannot have an SQ thread. */
export function noSqThread(target: string, obstacle: Finding): QpairError {
  return errorOf({ code: UNSUPPORTED, ...obstacle }, `cannot use sqthread_poll on ${target}`);
}

/** The warning for an I/O priority on a target that is neither a file nor a block device. */
export function unscheduled(target: string): Finding {
  return {
    cause: `prio and prioclass have no effect on ${target}, whose requests bypass the kernel's I/O scheduler`,
    cure: 'use a file or a block device',
  };
}
