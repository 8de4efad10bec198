import { sentenceOf } from '../base/finding.js';
import { type Latencies, meanNs, percentileNs } from '../base/histogram.js';
import { formatCount, formatDuration, formatSize } from '../base/units.js';
import { iopsOf, type JobResult, perIo, perSecond, SHOWN_BAD_BLOCKS } from '../workload/results/result.js';
import { measuredIn, sectionsOf } from './fio/sections.js';
import { formatShare } from './render/document.js';
import { formatTable, printable } from './render/table.js';
import type { DriveRecord } from './saved/fio-document.js';
import { sleepFacts } from './sleep.js';
import { steadyStateBenchText } from './steady-state.js';

const SHOWN_PERCENTILES = [50, 90, 99, 99.9, 99.99];
const SHOWN_TARGETS = 4;

interface NamedResult {
  readonly name: string;
  readonly result: JobResult;
}

/** Clones, and jobs of the same name, are told apart by a number. */
function entriesOf(results: readonly JobResult[]): NamedResult[] {
  return results.map((result) => {
    const namesakes = results.filter(({ job }) => job.name === result.job.name);
    return { name: result.job.name + (namesakes.length > 1 ? `.${namesakes.indexOf(result)}` : ''), result };
  });
}

function describeTargets({ disks }: JobResult): string {
  const all = [...new Set(disks.map(({ info }) => `${info.target} (${formatSize(info.size)})`))];
  const more = all.length > SHOWN_TARGETS ? ` and ${all.length - SHOWN_TARGETS} more` : '';
  return all.slice(0, SHOWN_TARGETS).join(', ') + more;
}

function describePath({ job, disks: [{ info }] }: JobResult): string {
  const polling = info.polling === 'none' ? [] : [`polling the ${info.polling}`];
  const shared = job.sharedQueue ? ['shared queue'] : [];
  const words = [info.engine, info.direct ? 'direct' : 'buffered', `${info.policy} policy`, ...polling];
  return [...words, `${job.queue.api} API`, ...shared].join(', ');
}

/** One row for each distinct value, which names its jobs unless it holds for them all. */
function factRows(label: string, entries: readonly NamedResult[], describe: (result: JobResult) => string): string[][] {
  const names = new Map<string, string[]>();
  for (const { name, result } of entries) names.set(describe(result), [...(names.get(describe(result)) ?? []), name]);
  return [...names].map(([text, jobs], at) => [
    at > 0 ? '' : label,
    names.size > 1 ? `${jobs.join(', ')}: ${text}` : text,
  ]);
}

function driveRows(drives: readonly DriveRecord[]): string[][] {
  const lines = drives.flatMap(({ device, model, firmware, coalescing, ...heat }) => {
    const temperatures = `${heat.temperature_before_c} °C before and ${heat.temperature_after_c ?? '?'} °C after`;
    const parts = [
      device,
      model,
      firmware && `firmware ${firmware}`,
      heat.temperature_before_c !== undefined && temperatures,
      coalescing && `coalescing ${coalescing}`,
    ];
    return parts.filter(Boolean).join(', ') || [];
  });
  return [...new Set(lines)].map((line, at) => [at > 0 ? '' : 'Drive', line]);
}

function usedSections(result: JobResult) {
  const sections = sectionsOf(result.job).map((section) => [section, measuredIn(result, section)] as const);
  return sections.filter(([, { latency }]) => latency.count > 0);
}

function throughputTable(entries: readonly NamedResult[]): string {
  const rows = entries.flatMap(({ name, result }) => {
    const used = usedSections(result);
    const cost = [
      formatShare(result.cost.cpuNs / (result.cost.elapsedNs || 1)),
      formatDuration(perIo(result, 'cpuNs')),
      formatCount(perIo(result, 'wakeups')),
    ];
    if (used.length === 0) return [[name, 'no I/O']];
    return used.map(([direction, measured], at) => {
      return [
        name,
        direction,
        formatCount(iopsOf(result, measured)),
        `${formatSize(perSecond(measured, measured.bytes))}/s`,
        formatSize(measured.bytes),
        formatDuration(measured.runtimeNs),
        ...(at === 0 ? cost : []),
      ];
    });
  });
  return formatTable(['Job', '', 'IOPS', 'Bandwidth', 'Moved', 'Time', 'CPU', 'CPU per I/O', 'Wake-ups per I/O'], rows);
}

function latencyTable(entries: readonly NamedResult[]): string {
  const wanted = entries.flatMap(({ result: { job } }) =>
    'percentile_list' in job.options ? job.percentiles : SHOWN_PERCENTILES,
  );
  const percents = [...new Set(wanted)].sort((a, b) => a - b);
  const rows = entries.flatMap(({ name, result }) => {
    const kinds = usedSections(result).flatMap(([direction, measured]): [string, Latencies][] => [
      [direction, measured.latency],
      [`${direction}, from due time`, measured.dueLatency],
    ]);
    return [...kinds, ['flush', result.flush] as const]
      .filter(([, latencies]) => latencies.count > 0)
      .map(([kind, latencies]) => {
        const tail = percents.map((percent) => percentileNs(latencies, percent));
        return [name, kind, ...[latencies.minNs, meanNs(latencies), ...tail, latencies.maxNs].map(formatDuration)];
      });
  });
  const header = ['Latency', '', 'min', 'mean', ...percents.map((percent) => `p${percent}`), 'max'];
  return rows.length > 0 ? formatTable(header, rows) : '';
}

function verificationText({ name, result: { verification } }: NamedResult): string {
  if (verification === undefined) return '';
  const { checkedBlocks, badBlocks, unwrittenBlocks, listed } = verification;
  const shown = listed.filter(({ kind }) => kind !== 'unwritten').slice(0, SHOWN_BAD_BLOCKS);
  const rows = shown.map(({ target, position, length, kind, detail }) => [
    kind,
    `${length} bytes at ${position} of ${target}:`,
    detail,
  ]);
  const more = badBlocks > shown.length ? `  and ${badBlocks - shown.length} more\n` : '';
  const unwritten = unwrittenBlocks > 0 ? `, ${unwrittenBlocks} never written, as the write was cut short` : '';
  const summary = `Verify ${printable(name)}: ${checkedBlocks} blocks checked, ${badBlocks || 'none'} bad${unwritten}\n`;
  return summary + formatTable([], rows, '  ') + more;
}

function forgivenText({ name, result: { forgiven } }: NamedResult): string {
  if (forgiven === undefined) return '';
  const first = `the first was ${forgiven.first.code}: ${sentenceOf(forgiven.first)}`;
  return `${printable(`Errors in ${name}: it carried on after ${forgiven.count}, and ${first}`)}\n`;
}

function policyText({ name, result: { disks } }: NamedResult): string {
  const facts = sleepFacts(disks[0].stats.policy);
  return facts.length > 0
    ? `Policy ${disks[0].info.policy} in ${printable(name)}\n${formatTable([], facts, '  ')}`
    : '';
}

/** What `qpair bench` prints. `results` are the entries to list: apply `groupResults` first. */
export function benchText(results: readonly JobResult[], drives: readonly DriveRecord[]): string {
  if (results.length === 0) return '';
  const entries = entriesOf(results);
  const facts = [
    ...factRows('Target', entries, describeTargets),
    ...driveRows(drives),
    ...factRows('Path', entries, describePath),
  ];
  const parts = [formatTable([], facts), throughputTable(entries), latencyTable(entries)];
  const steadyText = ({ name, result }: NamedResult) => steadyStateBenchText(name, result);
  const notes = [steadyText, policyText, forgivenText, verificationText].flatMap((text) => entries.map(text));
  return [...parts, ...notes].filter(Boolean).join('\n');
}
