// Holds `qpair profile` against drives whose limits are known.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { formatCount, formatDuration } from '#lib/base/units.js';
import type { Profile } from '#lib/studies/profile/types.js';
import { atMost } from '../bounds.js';
import { printTable } from '../rounds.js';

const CLI = fileURLToPath(import.meta.resolve('#lib/cli/main.js'));
const TOLERANCE = 0.05;

const DRIVES = [
  { target: 'sim:latency=1ms,iops=8k', bottleneck: 'drive', iops: 8000, latencyNs: 1e6 },
  { target: 'sim:latency=100us,iops=50k', bottleneck: 'drive', iops: 50_000, latencyNs: 1e5 },
  { target: 'sim:latency=20us,iops=500k', bottleneck: 'drive', iops: 500_000, latencyNs: 2e4 },
  { target: 'null:', bottleneck: 'cpu' },
];

/** `args` go to each `qpair profile`. */
export async function run(args: string[]): Promise<void> {
  const rows = DRIVES.map(({ target, bottleneck, iops, latencyNs }) => {
    const words = [CLI, 'profile', target, '--runtime=6s', ...args, '--output-format=json'];
    const { targets }: Profile = JSON.parse(execFileSync(process.execPath, words, { encoding: 'utf8' }));
    const [{ depths, latency, knee_depth, verdict: found }] = targets;
    const peak = Math.max(...depths.map((point) => point.iops));
    if (found.bottleneck !== bottleneck)
      console.error(`note: the bottleneck of ${target} should be ${bottleneck}. ${found.text}`);
    if (iops !== undefined) {
      atMost(`the error in the IOPS of ${target}`, Math.abs(peak / iops - 1), TOLERANCE);
      atMost(`the error in the latency of ${target}`, Math.abs(latency.device_ns / latencyNs - 1), TOLERANCE);
    }
    return [`\`${target}\``, found.bottleneck, formatCount(peak), formatDuration(latency.device_ns), knee_depth];
  });
  printTable(['Target', 'Verdict', 'Peak IOPS', "Device's latency", 'Knee'], rows);
}
