// The kernel holds a block device's requests while their namespace has no path, as during a reset or a reconnection.
// It fails a passthrough command at once, so the waiting is left to qpair.
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { codeOf, errorOf, type Failure } from '../../base/errors.js';
import { delay, uptimeMs } from '../../base/timers.js';
import { describeResult } from '../failures.js';
import type { NamespaceNodes } from './nodes.js';

/** How long a disk waits for a path. It is in an object so that a test can shorten it. */
export const pathWait = { timeoutMs: 60_000 };
const OPEN_PAUSE_MS = 50;
/** What an admin command ends with while there is no path. */
const NO_PATH_CODES = ['EAGAIN', 'EINTR', 'ERR_QPAIR_NVME_PATH'];

/** The failure of a wait of `timeoutMs` for a path. Its code is ENODEV if the namespace is gone, and none can come. */
export function lostPath({ blockFolder }: NamespaceNodes, timeoutMs: number): Failure {
  if (!existsSync(blockFolder)) return describeResult(-constants.errno.ENODEV);
  return {
    code: 'ERR_QPAIR_NVME_PATH',
    cause: `the kernel has had no working path to the namespace for ${timeoutMs / 1000} s`,
    cure: 'see its controllers with "nvme list-subsys", and the kernel\'s log with "dmesg"',
  };
}

/** Repeats a step of opening `path` for as long as it fails for want of a path. */
export async function withPath<T>(path: string, nodes: NamespaceNodes, step: () => Promise<T>): Promise<T> {
  const { timeoutMs } = pathWait;
  for (const endMs = uptimeMs() + timeoutMs; ; await delay(OPEN_PAUSE_MS)) {
    try {
      return await step();
    } catch (cause) {
      if (!NO_PATH_CODES.includes(codeOf(cause) ?? '')) throw cause;
      const failure = lostPath(nodes, timeoutMs);
      if (failure.code === 'ENODEV' || uptimeMs() >= endMs) throw errorOf(failure, `cannot open ${path}`, { cause });
    }
  }
}
