import { quantile } from '../../base/statistics.js';
import { formatCount, formatDuration } from '../../base/units.js';
import { adaptiveRules } from '../../policies/adaptive.js';
import {
  type Axis,
  type Block,
  bars,
  chart,
  code,
  formatList,
  formatShare,
  heading,
  paragraph,
  type Report,
  table,
  verdict,
  warning,
} from '../../report/render/document.js';
import { type CannotTell, isBusy } from '../load.js';
import type { Gaps } from './gaps.js';
import { GAP_SHARE, type Tuning } from './index.js';
import { doubtAbout, medianSweep, picksOf, pickThreshold, type SweepPoint } from './threshold.js';

const PERCENTILES = [10, 25, 50, 75, 90, 99];
const CURVE_POINTS = 400;

interface Advice {
  readonly deltaNs: number;
  readonly threshold: number;
  readonly cannotTell: CannotTell;
  readonly text: string;
}

const nameOf = ({ batch }: Gaps) => (batch === 1 ? 'one by one' : `batches of ${batch}`);
const inWords = (deltaNs: number, threshold: number) =>
  `Δ = ${formatDuration(deltaNs)} and a threshold of ${threshold}`;

function keepDefaults(cannotTell: CannotTell, reason: string): Advice {
  const { timeoutNs: deltaNs, threshold } = adaptiveRules({});
  const text = `qpair cannot tell which settings are best, because ${reason}. The defaults are ${inWords(deltaNs, threshold)}.`;
  return { deltaNs, threshold, cannotTell, text };
}

function adviceOf({ deltaNs, rounds, load }: Tuning): Advice {
  if (isBusy(load)) return keepDefaults('busy', 'the machine was busy');
  switch (doubtAbout(rounds)) {
    case 'flat':
      return keepDefaults('tie', 'the thresholds tie: none is clearly better than the others');
    case 'scattered':
      return keepDefaults(
        'tie',
        `the rounds chose thresholds of ${formatList(picksOf(rounds).map(String))}; a longer --runtime may settle them`,
      );
    case undefined: {
      const { threshold } = pickThreshold(medianSweep(rounds));
      return { deltaNs, threshold, cannotTell: null, text: `Use ${inWords(deltaNs, threshold)}.` };
    }
  }
}

function gapBlocks({ info, gaps, deltaNs }: Tuning): Block[] {
  const widestNs = (percent: number) => Math.max(...gaps.map(({ gapsNs }) => quantile(gapsNs, percent / 100)));
  const rows = PERCENTILES.map((percent) => [
    `${percent}%`,
    ...gaps.map(({ gapsNs }) => formatDuration(quantile(gapsNs, percent / 100))),
  ]);
  const shares = Array.from({ length: CURVE_POINTS }, (_, index) => (index + 0.5) / CURVE_POINTS);
  return [
    heading('Gaps between completions'),
    paragraph(
      `Random reads of ${info.target} at depth ${info.depth}, on the ${info.engine} engine. ` +
        `A Δ of ${formatDuration(deltaNs)} covers ${formatShare(GAP_SHARE)} of the gaps of both workloads.`,
    ),
    {
      ...table(['share', ...gaps.map(nameOf)], rows),
      plot: { label: 'the wider, up to 2Δ', shares: PERCENTILES.map((percent) => widestNs(percent) / (2 * deltaNs)) },
    },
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

function sweepBlocks({ rounds }: Tuning, { cannotTell }: Advice): Block[] {
  const sweep = medianSweep(rounds);
  const { plateau, threshold } = pickThreshold(sweep);
  const bestIops = Math.max(...sweep.map((point) => point.iops));
  const rows = sweep.map((point) => [
    String(point.threshold),
    point.wakeupsPerIo.toFixed(3),
    formatDuration(point.cpuNsPerIo),
    formatCount(point.iops),
  ]);
  const barsOf = (x: Axis, value: (point: SweepPoint) => number) =>
    bars({
      title: `${x.label} by threshold`,
      x,
      parts: [x.label],
      bars: sweep.map((point) => ({
        name: `${cannotTell === null && point.threshold === threshold ? 'chosen: ' : ''}${point.threshold}`,
        values: [value(point)],
      })),
    });
  const further = threshold > plateau ? ` CPU per I/O goes on falling until ${threshold}, at the same throughput.` : '';
  const reading = cannotTell === null ? ` Throughput levels off at a threshold of ${plateau}.${further}` : '';
  return [
    heading('Threshold'),
    paragraph(`Each figure is the median of ${rounds.length} rounds.${reading}`),
    barsOf({ label: 'IOPS', unit: 'count' }, (point) => point.iops),
    barsOf({ label: 'CPU per I/O', unit: 'ns' }, (point) => point.cpuNsPerIo),
    {
      ...table(['threshold', 'wake-ups per I/O', 'CPU per I/O', 'IOPS'], rows),
      plot: { label: 'throughput', shares: sweep.map((point) => point.iops / bestIops) },
    },
  ];
}

export function tuningReport(tuning: Tuning): Report {
  const advice = adviceOf(tuning);
  const { deltaNs, threshold } = advice;
  const usage = code(
    `open(target, { policy: { name: 'cinterrupts', deltaNs: ${deltaNs}, threshold: ${threshold} } })\n` +
      `qpair bench --policy=cinterrupts:delta=${deltaNs / 1000}us,threshold=${threshold}`,
  );
  return {
    answer: [verdict(advice.text), ...tuning.warnings.map(warning), usage],
    details: [...gapBlocks(tuning), ...sweepBlocks(tuning, advice)],
  };
}

/** What `--output-format=json` prints. Its `policy` can be passed to `open()` as it is. */
export function tuningDocument(tuning: Tuning): object {
  const { info, gaps, rounds, load, warnings } = tuning;
  const { deltaNs, threshold, cannotTell } = adviceOf(tuning);
  const sweep = medianSweep(rounds);
  return {
    format: 1,
    target: info.target,
    engine: info.engine,
    iodepth: info.depth,
    policy: { name: 'cinterrupts', deltaNs, threshold },
    cannot_tell: cannotTell,
    gaps: gaps.map(({ batch, gapsNs }) => ({
      batch,
      count: gapsNs.length,
      percentiles_ns: Object.fromEntries(
        PERCENTILES.map((percent) => [percent, Math.round(quantile(gapsNs, percent / 100))]),
      ),
    })),
    plateau_threshold: pickThreshold(sweep).plateau,
    thresholds: sweep.map(({ threshold, iops, cpuNsPerIo, wakeupsPerIo }) => ({
      threshold,
      iops,
      cpu_ns_per_io: cpuNsPerIo,
      wakeups_per_io: wakeupsPerIo,
    })),
    load,
    warnings,
  };
}
