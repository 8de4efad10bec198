// The priorities of a thread. The threads that then serve it have the same: its side cores, its share of the thread
// pool, and io_uring's workers and SQ threads.
import { addon } from '../base/addon.js';
import { explain } from '../base/errors.js';

/** With `isTrial`, each of these changes a thread that then ends, and not the calling one. */
interface PriorityCalls {
  setIoPriority(priority: number, isTrial: boolean): void;
  addNice(steps: number, isNegative: boolean, isTrial: boolean): void;
}

export interface ThreadPriorities {
  /** The kernel's 16-bit I/O priority. 0 leaves the thread's as it is. */
  readonly ioPriority: number;
  /** It is added to the thread's nice value. */
  readonly nice: number;
}

export const IO_CLASS_SHIFT = 13;

const PRIVILEGE = 'run as root or with CAP_SYS_NICE (in Docker, --cap-add=SYS_NICE)';

function change({ ioPriority, nice }: ThreadPriorities, owner: string, isTrial: boolean): void {
  const calls = addon<PriorityCalls>();
  try {
    if (ioPriority !== 0) calls.setIoPriority(ioPriority, isTrial);
  } catch (error) {
    const options = `prioclass=${ioPriority >> IO_CLASS_SHIFT} and prio=${ioPriority % (1 << IO_CLASS_SHIFT)}`;
    throw explain(error, `cannot give ${owner} ${options}`, {
      EPERM: `the real-time class needs a privilege, so ${PRIVILEGE}, or use prioclass=2`,
    });
  }
  try {
    if (nice !== 0) calls.addNice(Math.abs(nice), nice < 0, isTrial);
  } catch (error) {
    throw explain(error, `cannot give ${owner} nice=${nice}`, {
      EACCES: `a negative value needs a privilege, so ${PRIVILEGE}, or raise "ulimit -e"`,
    });
  }
}

/** Changes the calling thread, which must have opened no disk yet. `owner` names it in an error. */
export function setPriorities(priorities: ThreadPriorities, owner: string): void {
  change(priorities, owner, false);
}

/** Throws what `setPriorities` would, and changes nothing. */
export function checkPriorities(priorities: ThreadPriorities, owner: string): void {
  change(priorities, owner, true);
}
