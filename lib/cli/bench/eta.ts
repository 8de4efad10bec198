// The progress of a run: fio's status line on standard output, or our own bar on standard error.
import { type RunSnapshot, statusLine } from '../../report/fio/status-line.js';
import type { Job } from '../../workload/jobs/job.js';
import type { JobResult } from '../../workload/results/result.js';
import type { Progress } from '../../workload/run/run.js';
import { clearProgress, progressLine, showProgress } from '../shared/progress.js';
import type { EtaSettings } from './output.js';

const DEFAULT_INTERVAL_MS = 1000;
/** A timer may fire a little early, and must not then be made to wait for its next turn. */
const SLACK = 0.95;

export interface ProgressDisplay {
  readonly onProgress?: (progress: Progress) => void;
  start?(resultsSoFar: () => JobResult[]): void;
  /** Makes way for other output. */
  clear?(): void;
  stop?(): void;
}

/** The function that it returns is true once in each interval, and never if there is none. */
function pacer(intervalMs = Infinity): () => boolean {
  let lastMs = performance.now();
  return () => {
    const isDue = performance.now() - lastMs >= intervalMs * SLACK;
    if (isDue) lastMs = performance.now();
    return isDue;
  };
}

export function benchProgress({ when, intervalMs, newlineMs }: EtaSettings): ProgressDisplay {
  const { isTTY } = process.stderr;
  if (when === 'never' || (when === 'auto' && !isTTY)) return {};
  const [isDue, isKept] = [pacer(intervalMs ?? (isTTY ? 0 : DEFAULT_INTERVAL_MS)), pacer(newlineMs)];
  if (!isTTY) return { onProgress: (progress) => isDue() && process.stderr.write(`${progressLine(progress)}\n`) };
  const onProgress = (progress: Progress) => {
    if (!isDue()) return;
    showProgress(progress);
    if (isKept()) process.stderr.write('\n');
  };
  return { onProgress, clear: clearProgress, stop: clearProgress };
}

/** As in fio, each line ends with a carriage return, and covers the one before it. */
export function fioProgress({ when, intervalMs, newlineMs }: EtaSettings, jobs: readonly Job[]): ProgressDisplay {
  if (when === 'never' || (when === 'auto' && !process.stdout.isTTY)) return {};
  let [share, width] = [0, 0];
  let timer: NodeJS.Timeout | undefined;
  const clear = () => {
    if (width > 0) process.stdout.write('\n');
    width = 0;
  };
  return {
    onProgress(progress) {
      share = progress.jobs.length > 0 ? progress.share : 0;
    },
    start(resultsSoFar) {
      const [startMs, isKept] = [performance.now(), pacer(newlineMs)];
      let before: RunSnapshot = { elapsedMs: 0, results: [] };
      timer = setInterval(() => {
        const now = { elapsedMs: performance.now() - startMs, results: resultsSoFar() };
        const line = statusLine(jobs, now, before, share);
        process.stdout.write(`${line.padEnd(width)}\r`);
        [before, width] = [now, line.length];
        if (isKept()) clear();
      }, intervalMs ?? DEFAULT_INTERVAL_MS);
    },
    clear,
    stop() {
      clearInterval(timer);
      clear();
    },
  };
}
