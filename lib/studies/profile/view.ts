import { formatCount, formatDuration, formatSize } from '../../base/units.js';
import { ABSENT } from '../../report/facts.js';
import {
  type Block,
  bars,
  chart,
  formatList,
  formatShare,
  heading,
  type Point,
  paragraph,
  type Report,
  table,
  verdict,
  warning,
} from '../../report/render/document.js';
import type { Measurements, PathCost, Profile, ScalePoint } from './types.js';

const LATENCY_METHOD =
  "Method: medians, with one read in flight. qpair's part is the same loop on null:. The kernel's is the rest of the " +
  'call that sends the read, and the time that polling saves over sleeping. The device has the remainder, which ' +
  'includes its link, a hypervisor and, unless it is polled, its interrupt handler.';

function latencyBlocks({ latency }: Measurements): Block[] {
  const parts = ['qpair', 'kernel', 'device'];
  const values = [latency.qpair_ns, latency.kernel_ns, latency.device_ns];
  const rows = [...parts, 'total'].map((part, index) => {
    const ns = values[index] ?? latency.total_ns;
    return [part, formatDuration(ns), formatShare(ns / latency.total_ns)];
  });
  const x = { label: 'latency', unit: 'ns' } as const;
  return [
    table(['part', 'latency', 'share'], rows),
    bars({ title: 'Where the latency goes', x, parts, bars: [{ name: 'one read', values }] }),
    paragraph(LATENCY_METHOD),
  ];
}

function pathName({ path, batch }: PathCost, { raw_device }: Measurements): string {
  if (path === 'direct') return batch === 1 ? 'direct' : `direct, batches of ${batch}`;
  return { raw: `direct, raw ${raw_device}`, buffered: 'buffered, not in cache', cached: 'buffered, in cache' }[path];
}

function costBlocks(measured: Measurements, { clock }: Profile): Block[] {
  const { costs, copy } = measured;
  const rows = costs.map((cost) => [
    pathName(cost, measured),
    formatCount(cost.iops),
    ...[cost.user_ns, cost.kernel_ns].map(formatDuration),
    ...[cost.user_cycles, cost.kernel_cycles].map(formatCount),
    ...[cost.system_calls, cost.interrupts, cost.context_switches].map((count) => count?.toFixed(2) ?? ABSENT),
  ]);
  const source =
    clock.cycles_from === 'counters'
      ? 'Cycles are from hardware counters.'
      : `Cycles are CPU time at the measured ${(clock.hz / 1e9).toFixed(2)} GHz, as ${clock.why_no_counters}; ` +
        'its split into user and kernel is sampled.';
  const where = copy.method === 'memory' ? 'in memory' : 'from the page cache';
  const perByte = `${copy.cycles_per_byte.toPrecision(2)} cycles (${copy.ns_per_byte.toPrecision(2)} ns) a byte`;
  const stacks = costs.map((cost) => ({
    name: pathName(cost, measured),
    values: [cost.user_cycles, cost.kernel_cycles],
  }));
  return [
    table(
      ['per I/O', 'IOPS', 'user', 'kernel', 'user cycles', 'kernel cycles', 'calls', 'interrupts', 'switches'],
      rows,
    ),
    paragraph(
      `${source} Calls are system calls, and interrupts are those of all the machine's devices. A copy ${where} costs ${perByte}.`,
    ),
    bars({ title: 'Cycles per I/O', x: { label: 'cycles', unit: 'count' }, parts: ['user', 'kernel'], bars: stacks }),
  ];
}

function scaleTable(unit: string, points: readonly ScalePoint[]): Block {
  const rows = points.map(({ count, iops, share_of_linear, cpu_share }) => [
    String(count),
    formatCount(iops),
    ...[share_of_linear, cpu_share].map(formatShare),
  ]);
  return table([unit, 'IOPS', 'of linear', 'CPU'], rows);
}

function scaleChart(unit: string, points: readonly ScalePoint[]): Block {
  const ticks = points.map(({ count }) => [count, String(count)] as const);
  return chart({
    title: `IOPS against ${unit}`,
    x: { label: unit, unit: 'plain', ticks },
    y: { label: 'IOPS', unit: 'count' },
    series: [
      { name: 'measured', style: 'marked', points: points.map((point): Point => [point.count, point.iops]) },
      {
        name: 'linear',
        style: 'dashed',
        points: points.map((one): Point => [one.count, one.iops / one.share_of_linear]),
      },
    ],
  });
}

function scalingBlocks({ depths, knee_depth: knee, workers }: Measurements): Block[] {
  const rows = depths.map(({ depth, iops, cpu_share }) => [
    depth === knee ? `${depth} (knee)` : String(depth),
    formatCount(iops),
    formatDuration((depth * 1e9) / iops),
    formatShare(cpu_share),
  ]);
  return [
    table(['depth', 'IOPS', 'mean latency', 'CPU'], rows),
    chart({
      title: 'IOPS against depth',
      x: { label: 'depth', unit: 'plain', log: true, ticks: depths.map(({ depth }) => [depth, String(depth)]) },
      y: { label: 'IOPS', unit: 'count' },
      series: [{ name: 'one thread', style: 'marked', points: depths.map(({ depth, iops }): Point => [depth, iops]) }],
      rules: [{ x: knee, label: 'knee' }],
    }),
    ...(workers.length > 0 ? [scaleTable('workers', workers)] : []),
    ...(workers.length > 1 ? [scaleChart('workers', workers)] : []),
  ];
}

function answerOf({ targets, verdict: joint }: Profile): Block[] {
  const apart = targets.length > 1 && joint.cannot_tell !== 'busy' ? targets : [];
  const warnings = [...new Set(targets.flatMap((one) => one.warnings))].map((text) => {
    const concerned = targets.filter((one) => one.warnings.includes(text)).map((one) => one.target);
    return warning(concerned.length < targets.length ? `${formatList(concerned)}: ${text}` : text);
  });
  return [verdict(joint.text), ...apart.map((one) => verdict(`${one.target} alone: ${one.verdict.text}`)), ...warnings];
}

export function profileReport(profile: Profile): Report {
  const { targets, devices } = profile;
  const several = targets.length > 1;
  const each = targets.flatMap((measured) => {
    const section = (name: string) => heading(several ? `${name}: ${measured.target}` : name);
    return [
      section('Latency'),
      paragraph(
        `${formatSize(profile.block_bytes)} random reads of ${measured.target}, on the ${measured.engine} engine.`,
      ),
      ...latencyBlocks(measured),
      section('Cost'),
      ...costBlocks(measured, profile),
      section('Scaling'),
      ...scalingBlocks(measured),
    ];
  });
  const together = several
    ? [heading('Devices together'), scaleTable('devices', devices), scaleChart('devices', devices)]
    : [];
  return { answer: answerOf(profile), details: [...each, ...together] };
}
