// An output may replace an earlier one of its kind. A file that holds something else was most likely named by a slip,
// as in `--html *.json`.

import { statusOf } from '../../base/os/file-identity.js';
import type { OutputKind } from '../../report/render/output.js';
import { holdsJobs, readHead } from '../../workload/jobs/job-file.js';

const PAGE = /^\s*(<(\?xml|!--)[^>]*>\s*)*<(!doctype\s+html|html)\b/i;
/** A byte that is not UTF-8 decodes to U+FFFD, and so does a character that the end of the sample cuts in two. */
const BINARY = /(?!\s)\p{Cc}|\ufffd./su;

/** Empty if there is nothing to lose, or if it cannot be read. */
function sampleOf(path: string): string {
  const status = statusOf(path);
  try {
    return status?.isFile() && status.size > 0n ? readHead(path) : '';
  } catch {
    return '';
  }
}

/** Why an output of some kind must not replace what is at a path, as a clause; undefined if it may. */
export function findLoss(path: string, kind: OutputKind): string | undefined {
  const sample = sampleOf(path);
  if (sample === '') return undefined;
  if (kind === 'page') return PAGE.test(sample) ? undefined : 'which holds something other than a page';
  if (holdsJobs(path)) return 'which is a job file';
  return BINARY.test(sample) ? 'which holds binary data' : undefined;
}
