// Lets workers carry on down the write cliff of a drive that their parent opened. A benchmark opens each target once
// before it starts its threads, so all the jobs of one run wear one drive, and the next run has a fresh one.

import { getEnvironmentData, setEnvironmentData, threadId } from 'node:worker_threads';
import { newWriteCount, type WriteCount } from '../../drive-model/cliff.js';

interface OwnedCount {
  readonly threadId: number;
  readonly count: WriteCount;
}

/** The count that this thread inherited for `target`, or else a new one, which its later workers inherit. */
export function writeCountOf(target: string): WriteCount {
  const key = `qpair write count of ${target}`;
  const known = getEnvironmentData(key) as OwnedCount | undefined;
  if (known !== undefined && known.threadId !== threadId) return known.count;
  const count = newWriteCount();
  setEnvironmentData(key, { threadId, count } satisfies OwnedCount);
  return count;
}
