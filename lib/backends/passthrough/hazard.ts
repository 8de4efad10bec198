import { release } from 'node:os';
import type { Finding } from '../../base/finding.js';

/**
 * Why it is unsafe to poll for NVMe commands on a kernel; undefined if it is safe.
 *
 * Before 6.8, Linux keeps a command's polling cookie and its completion callback in one field. If one poll finds that a
 * command has failed, or another thread's poll completes it, the next poll for it can follow the callback as a request.
 * No probe can show that harmlessly, so the version decides.
 */
export function pollingHazard(kernel = release()): Finding | undefined {
  const [major, minor] = kernel.split('.').map((part) => Number.parseInt(part, 10));
  if (major > 6 || (major === 6 && minor >= 8)) return undefined;
  return {
    cause: `Linux ${kernel} can panic when a polled passthrough command fails, or when threads share a poll queue`,
    cure: "use Linux 6.8 or later, or poll the namespace's block device",
  };
}
