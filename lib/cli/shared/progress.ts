import { formatCount, formatSize } from '../../base/units.js';
import { printable } from '../../report/render/table.js';
import type { Progress } from '../../workload/run/run.js';

const CLEAR_LINE = '\r\x1b[K';
const BAR_WIDTH = 20;

export function progressLine({ jobs, share, iops, bytesPerSecond }: Progress): string {
  const bar = '#'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '.');
  const speed = `${formatSize(bytesPerSecond)}/s`;
  const what = jobs.length > 0 ? `${formatCount(iops)} IOPS, ${speed}  ${jobs.join(', ')}` : `${speed}  filling files`;
  return printable(`[${bar}] ${`${Math.round(share * 100)}`.padStart(3)}%  ${what}`);
}

/** One line on a terminal's standard error, which each call replaces. */
export function showProgress(progress: Progress): void {
  process.stderr.write(CLEAR_LINE + progressLine(progress).slice(0, (process.stderr.columns || 80) - 1));
}

export function clearProgress(): void {
  process.stderr.write(CLEAR_LINE);
}
