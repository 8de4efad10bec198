import { failureOf } from '../base/errors.js';
import type { Finding } from '../base/finding.js';
import { Warnings } from '../base/warnings.js';
import { type OpenOptions, open } from '../disk/open.js';
import type { DiskInfo } from '../disk/types.js';
import { pathOutage } from './controllers.js';

/** What came of trying an engine or a policy. */
export interface Probe {
  readonly name: string;
  /** What was opened and read. Null if there was nothing to try it on. */
  readonly target: string | null;
  readonly works: boolean;
  /** What it polled, if it works. */
  readonly polling: DiskInfo['polling'] | null;
  /** Why it does not work. Both are null if it does. */
  readonly cause: string | null;
  readonly cure: string | null;
}

export interface ProbeAttempt {
  readonly probe: Probe;
  /** The fallbacks that the disk took, if the read worked. */
  readonly fallbacks?: readonly Finding[];
  readonly error?: unknown;
}

const READ_TIMEOUT_MS = 30_000;
// More than the usual memlock limit of 8 MiB, and what a deep queue of large requests needs. Most is never touched.
const BUFFER_BYTES = 16 * 2 ** 20;

/** A probe that did not work, whether or not a read was tried. */
export function failed(name: string, target: string | null, { cause, cure }: Finding): ProbeAttempt {
  return { probe: { name, target, works: false, polling: null, cause, cure } };
}

/**
 * Opens a target read-only, and reads its first block. With `largeBuffer` it allocates enough to exceed a low memlock
 * limit, so that the probe reports that problem too.
 */
export async function tryRead(
  name: string,
  target: string,
  options: OpenOptions,
  largeBuffer = false,
): Promise<ProbeAttempt> {
  const outage = pathOutage(target);
  if (outage !== undefined) return failed(name, target, outage);
  try {
    const disk = await open(target, { ...options, depth: 4 });
    try {
      const { blockSize } = disk.info;
      const buffer = disk.allocate(largeBuffer ? BUFFER_BYTES : blockSize);
      await disk.read(buffer.subarray(0, blockSize), 0, { timeoutMs: READ_TIMEOUT_MS });
      const { polling, warnings } = disk.info;
      return {
        probe: { name, target, works: true, polling, cause: null, cure: null },
        fallbacks: Warnings.behind(warnings),
      };
    } finally {
      await disk.close();
    }
  } catch (error) {
    return { ...failed(name, target, failureOf(error)), error };
  }
}
