import { messageOf } from '../base/errors.js';
import { toFinding } from '../base/finding.js';
import { type OpenOptions, open } from '../disk/open.js';
import type { DiskInfo } from '../disk/types.js';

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

export interface Outcome {
  readonly probe: Probe;
  /** Of the disk as the read left it, if the read worked. */
  readonly info?: DiskInfo;
  readonly error?: unknown;
}

const READ_TIMEOUT_MS = 30_000;
// More than the usual memlock limit of 8 MiB, and what a deep queue of large requests needs. Most is never touched.
const BUFFER_BYTES = 16 * 2 ** 20;

/** A probe that was settled without a read. `problem` reads "cause; cure". */
export function failed(name: string, target: string | null, problem: string): Outcome {
  return { probe: { name, target, works: false, polling: null, ...toFinding(problem) } };
}

/** Opens a target read-only, and reads its first block. With `largeBuffer` it also meets a low memlock limit. */
export async function tryRead(
  name: string,
  target: string,
  options: OpenOptions,
  largeBuffer = false,
): Promise<Outcome> {
  try {
    const disk = await open(target, { ...options, depth: 4 });
    try {
      const { blockSize } = disk.info;
      const buffer = disk.allocate(largeBuffer ? BUFFER_BYTES : blockSize);
      await disk.read(buffer.subarray(0, blockSize), 0, { timeoutMs: READ_TIMEOUT_MS });
      const info = { ...disk.info, warnings: [...disk.info.warnings] };
      return { probe: { name, target, works: true, polling: info.polling, cause: null, cure: null }, info };
    } finally {
      await disk.close();
    }
  } catch (error) {
    return { ...failed(name, target, messageOf(error)), error };
  }
}
