// Whether this thread can have an io_uring, and if not, why.
import { codeOf, messageOf } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { attribute } from '../../base/os/sysfs.js';
import { noSqThread, type SqThread } from '../tuning.js';
import { fileCalls, POLLINGS, type UringPolling } from './calls.js';

export const MEMLOCK_CURE = 'raise the memlock limit ("ulimit -l", or Docker\'s "--ulimit memlock=-1")';

function blockedBy(): Finding {
  const setting = attribute('/proc/sys/kernel/io_uring_disabled') ?? '0';
  if (setting !== '0') {
    const cause = `io_uring is turned off by kernel.io_uring_disabled=${setting}`;
    return { cause, cure: 'run "sysctl kernel.io_uring_disabled=0"' };
  }
  return {
    cause: 'io_uring is blocked by a seccomp or security profile, as it is by default in Docker',
    cure: 'allow io_uring_setup, io_uring_enter and io_uring_register, or run with "--security-opt seccomp=unconfined"',
  };
}

/** The obstacles that last, by the probe's error. Undefined for any other, such as a lack of memory. */
function lastingObstacle(code: string | undefined, polling: UringPolling): Finding | undefined {
  switch (code) {
    case 'EPERM':
    case 'EACCES':
      return blockedBy();
    case 'ENOSYS':
      return {
        cause: 'this kernel or sandbox has no io_uring',
        cure: 'use Linux 6.1 or later, with a seccomp profile that allows it',
      };
    case 'EINVAL':
      return polling === 'hybrid' && uringObstacle() === undefined
        ? { cause: 'this kernel lacks hybrid polling', cure: 'use Linux 6.13 or later, or the lhp or pas policy' }
        : { cause: "this kernel's io_uring lacks deferred task work", cure: 'use Linux 6.1 or later' };
    default:
      return undefined;
  }
}

const known = new Map<UringPolling, Finding | undefined>();

/** Why this thread cannot have a ring that polls in this way, with the cure; undefined if it can. */
export function uringObstacle(polling: UringPolling = 'none'): Finding | undefined {
  if (known.has(polling)) return known.get(polling);
  const calls = fileCalls();
  try {
    calls.probeUring(POLLINGS.indexOf(polling));
    known.set(polling, undefined);
    return undefined;
  } catch (error) {
    const obstacle = lastingObstacle(codeOf(error), polling);
    if (obstacle !== undefined) known.set(polling, obstacle);
    if (codeOf(error) === 'ENOMEM') return { cause: 'there is no locked memory left for a ring', cure: MEMLOCK_CURE };
    return obstacle ?? { cause: `no ring could be made (${messageOf(error)})`, cure: 'run "qpair doctor"' };
  }
}

function sqThreadObstacle(error: unknown, { cpu }: SqThread): Finding {
  const code = codeOf(error);
  if (code === 'EINVAL' && cpu !== null) {
    const cause = `sqthread_poll_cpu is ${cpu}, and no such CPU is online and in this process's cpuset`;
    return { cause, cure: 'give one that lscpu lists, or leave it out' };
  }
  if (code === 'EPERM' || code === 'EACCES') {
    const cause = 'a security profile forbids io_uring an SQ thread';
    return { cause, cure: "allow it, as by SELinux's sqpoll permission, or leave sqthread_poll out" };
  }
  const cause = `no ring with an SQ thread could be made (${messageOf(error)})`;
  return { cause, cure: 'raise the limit on threads ("ulimit -u", or the cgroup\'s pids.max), or run "qpair doctor"' };
}

/** The CPUs on which an SQ thread has been made. Each probe starts a kernel thread, so none is repeated. */
const probedCpus = new Set<SqThread['cpu']>();

/** Throws unless a target's rings can have this SQ thread. */
export function requireSqThread(target: string, sqThread: SqThread): void {
  const blocked = uringObstacle();
  if (blocked !== undefined) throw noSqThread(target, blocked);
  if (probedCpus.has(sqThread.cpu)) return;
  try {
    fileCalls().probeSqThread(sqThread.cpu);
  } catch (error) {
    throw noSqThread(target, sqThreadObstacle(error, sqThread));
  }
  probedCpus.add(sqThread.cpu);
}
