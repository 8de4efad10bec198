// The logs of `--bandwidth-log`: the bandwidth of all jobs together, for each direction.

import { DIRECTIONS, type Direction } from '../../workload/jobs/job.js';
import type { JobResult } from '../../workload/results/result.js';
import { FIO_SAMPLE_NS } from './sections.js';

export const bandwidthLogPath = (direction: Direction) => `agg-${direction}_bw.log`;

/** Each line has the end of its window in ms since `startedAtMs`, and the KiB/s within it. */
export function bandwidthLog(results: readonly JobResult[], direction: Direction, startedAtMs: number): string {
  if (results.length === 0) return '';
  const windowMs = Math.max(
    Math.min(...results.map(({ job }) => job.sampleNs.bytes ?? FIO_SAMPLE_NS)) / 1e6,
    ...results.map((result) => result[direction].series.intervalNs / 1e6),
  );
  const lengthMs = Math.max(1, ...results.map(({ endedAtMs }) => endedAtMs - startedAtMs));
  const windows = new Array<number>(Math.ceil(lengthMs / windowMs)).fill(0);
  for (const { [direction]: measured, endedAtMs, runtimeNs } of results) {
    const [intervalMs, endMs] = [measured.series.intervalNs / 1e6, endedAtMs - startedAtMs];
    const startMs = Math.max(0, endMs - runtimeNs / 1e6);
    for (const [at, bytes] of measured.series.bytes.entries()) {
      // An interval is no longer than a window, so its bytes are shared between at most two.
      const fromMs = startMs + at * intervalMs;
      const first = Math.min(Math.floor(fromMs / windowMs), windows.length - 1);
      const toMs = Math.min(fromMs + intervalMs, endMs);
      const overMs = toMs - (first + 1) * windowMs;
      const later = overMs > 0 ? (bytes * overMs) / (toMs - fromMs) : 0;
      windows[first] += bytes - later;
      if (later > 0) windows[first + 1] += later;
    }
  }
  const lines = windows.map((bytes, at) => {
    const endMs = Math.min((at + 1) * windowMs, lengthMs);
    const rate = (bytes * 1000) / 1024 / (endMs - at * windowMs);
    return `${Math.round(endMs)}, ${Math.round(rate)}, ${DIRECTIONS.indexOf(direction)}, 0, 0\n`;
  });
  // A last window of under half the length is mostly the draining of the queues.
  return lines.slice(0, Math.max(1, Math.round(lengthMs / windowMs))).join('');
}
