import { quantile } from '../../base/statistics.js';
import { formatCount, formatDuration } from '../../base/units.js';
import {
  type Axis,
  type Block,
  chart,
  code,
  formatShare,
  heading,
  paragraph,
  table,
  verdict,
} from '../../report/render/document.js';
import type { Gaps } from './gaps.js';
import { GAP_SHARE, type SweepPoint, type Tuning } from './index.js';

const PERCENTILES = [10, 25, 50, 75, 90, 99];
const CURVE_POINTS = 400;
const BAR_COLUMNS = 24;

const nameOf = ({ batch }: Gaps) => (batch === 1 ? 'one by one' : `batches of ${batch}`);
/** A terminal's plot. */
const bar = (share: number) => '█'.repeat(Math.round(share * BAR_COLUMNS) || 0).padEnd(BAR_COLUMNS, '·');

function policyOf({ deltaNs, threshold }: Tuning) {
  return { name: 'cinterrupts', deltaNs, threshold };
}

function gapBlocks({ gaps, deltaNs }: Tuning): Block[] {
  const widestNs = (percent: number) => Math.max(...gaps.map(({ gapsNs }) => quantile(gapsNs, percent / 100)));
  const rows = PERCENTILES.map((percent) => [
    `${percent}%`,
    ...gaps.map(({ gapsNs }) => formatDuration(quantile(gapsNs, percent / 100))),
    bar(Math.min(1, widestNs(percent) / (2 * deltaNs))),
  ]);
  const shares = Array.from({ length: CURVE_POINTS }, (_, index) => (index + 0.5) / CURVE_POINTS);
  return [
    heading('Gaps between completions'),
    paragraph(`Δ is ${formatDuration(deltaNs)}, which covers ${formatShare(GAP_SHARE)} of the gaps of both workloads.`),
    table(['share', ...gaps.map(nameOf), 'the wider, up to 2Δ'], rows),
    chart({
      title: 'Gaps between completions',
      x: { label: 'gap', unit: 'ns', log: true },
      y: { label: 'gaps at or below', unit: 'share', domain: [0, 1] },
      series: gaps.map((one) => ({
        name: nameOf(one),
        points: shares.map((share) => [Math.max(1, quantile(one.gapsNs, share)), share]),
      })),
      rules: [{ x: deltaNs, label: 'Δ' }],
    }),
  ];
}

function sweepBlocks({ sweep, plateau, threshold }: Tuning): Block[] {
  const bestIops = Math.max(...sweep.map((point) => point.iops));
  const rows = sweep.map((point) => [
    String(point.threshold),
    point.wakeupsPerIo.toFixed(3),
    formatDuration(point.cpuNsPerIo),
    formatCount(point.iops),
    bar(point.iops / bestIops),
  ]);
  const curve = (y: Axis, value: (point: SweepPoint) => number) =>
    chart({
      title: `${y.label} by threshold`,
      x: { label: 'threshold', unit: 'plain', log: true, ticks: sweep.map((p) => [p.threshold, String(p.threshold)]) },
      y,
      series: [{ name: y.label, style: 'marked', points: sweep.map((point) => [point.threshold, value(point)]) }],
      rules: [{ x: threshold, label: 'chosen' }],
    });
  const further = threshold > plateau ? ` CPU per I/O goes on falling until ${threshold}, at the same throughput.` : '';
  return [
    heading('Threshold'),
    paragraph(`Throughput levels off at a threshold of ${plateau}.${further}`),
    table(['threshold', 'wake-ups per I/O', 'CPU per I/O', 'IOPS', 'throughput'], rows),
    curve({ label: 'IOPS', unit: 'count' }, (point) => point.iops),
    curve({ label: 'CPU per I/O', unit: 'ns' }, (point) => point.cpuNsPerIo),
  ];
}

export function tuningReport(tuning: Tuning): Block[] {
  const { info, deltaNs, threshold } = tuning;
  return [
    paragraph(`Random reads of ${info.target} at depth ${info.depth}, on the ${info.engine} engine.`),
    ...gapBlocks(tuning),
    ...sweepBlocks(tuning),
    heading('Settings'),
    verdict(`Use Δ = ${formatDuration(deltaNs)} and a threshold of ${threshold}.`),
    code(
      `open(target, { policy: { name: 'cinterrupts', deltaNs: ${deltaNs}, threshold: ${threshold} } })\n` +
        `qpair bench --policy=cinterrupts:delta=${deltaNs / 1000}us,threshold=${threshold}`,
    ),
  ];
}

/** What `--output-format=json` prints. Its `policy` can be passed to `open()` as it is. */
export function tuningDocument(tuning: Tuning): object {
  const { info, gaps, sweep, plateau, warnings } = tuning;
  return {
    format: 1,
    target: info.target,
    engine: info.engine,
    iodepth: info.depth,
    policy: policyOf(tuning),
    gaps: gaps.map(({ batch, gapsNs }) => ({
      batch,
      count: gapsNs.length,
      percentiles_ns: Object.fromEntries(
        PERCENTILES.map((percent) => [percent, Math.round(quantile(gapsNs, percent / 100))]),
      ),
    })),
    plateau_threshold: plateau,
    thresholds: sweep.map(({ threshold, iops, cpuNsPerIo, wakeupsPerIo }) => ({
      threshold,
      iops,
      cpu_ns_per_io: cpuNsPerIo,
      wakeups_per_io: wakeupsPerIo,
    })),
    warnings,
  };
}
