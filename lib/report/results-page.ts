import { formatCount, formatDuration, formatSize } from '../base/units.js';
import { ABSENT, commandLine, policyFacts, sideBySide } from './facts.js';
import { type Block, code, formatShare, heading, paragraph, table, verdict } from './render/document.js';
import { flowCharts, type NamedFlow } from './results-charts.js';
import { type GateCheck, missesOf } from './saved/gate.js';
import { percentileOf, queueIosOf, type SavedJob, type SavedResult } from './saved/result.js';

interface NamedJob {
  readonly name: string;
  readonly job: SavedJob;
  readonly result: SavedResult;
}

const PERCENTS = [50, 90, 99, 99.9, 99.99];

const duration = (ns: number | undefined): string => (ns === undefined ? ABSENT : formatDuration(ns));

function figuresTable(flows: readonly NamedFlow[]): Block {
  const rows = flows.flatMap(({ name, flow }) => {
    const row = [name, formatCount(flow.iops), `${formatSize(flow.bytesPerSecond)}/s`, duration(flow.latency?.meanNs)];
    const measured = [...row, ...[...PERCENTS, 100].map((percent) => duration(percentileOf(flow, percent)))];
    if (flow.duePercentiles.size === 0) return [measured];
    const due = PERCENTS.map((percent) => duration(flow.duePercentiles.get(percent)));
    return [measured, [`${name}, from the due time`, '', '', '', ...due, '']];
  });
  return table(['job', 'IOPS', 'bandwidth', 'mean', ...PERCENTS.map((percent) => `p${percent}`), 'max'], rows);
}

function cpuTable(jobs: readonly NamedJob[]): Block {
  const rows = jobs.map(({ name, job, result }) => {
    const ios = queueIosOf(job, result);
    const perIo = (count: number | undefined) => (count === undefined || ios === 0 ? ABSENT : formatCount(count / ios));
    const shares = [job.userShare, job.systemShare].map(formatShare);
    return [name, ...shares, duration(job.cpuNsPerIo), perIo(job.switches), perIo(job.wakeups)];
  });
  return table(['job', 'user', 'kernel', 'CPU per I/O', 'context switches per I/O', 'wake-ups per I/O'], rows);
}

function gateBlocks(gated: ReadonlyMap<SavedResult, readonly GateCheck[]>): Block[] {
  return [...gated].flatMap(([{ label }, findings]) => {
    const misses = missesOf(findings);
    const ordered = [...misses, ...findings.filter((finding) => finding.outcome !== 'miss')];
    return [
      verdict(`${label} ${misses.length === 0 ? 'passes the gate' : 'misses the gate'}.`),
      table(
        ['outcome', 'job', 'check'],
        ordered.map(({ outcome, job, text }) => [outcome, job, text]),
      ),
    ];
  });
}

function problemBlocks(results: readonly SavedResult[], jobs: readonly NamedJob[]): Block[] {
  return [
    ...results.flatMap(({ label, interrupted }) => (interrupted ? [verdict(`${label} was interrupted.`)] : [])),
    ...jobs.flatMap(({ name, job }) => (job.error === undefined ? [] : [verdict(`${name} failed: ${job.error}`)])),
    ...results.flatMap(({ label, warnings }) => warnings.map((warning) => paragraph(`Warning, ${label}: ${warning}`))),
    ...jobs.flatMap(({ name, job }) => job.warnings.map((warning) => paragraph(`Warning, ${name}: ${warning}`))),
  ];
}

function settingsOf(job: SavedJob): Map<string, string> {
  const obtained = [...job.obtained].map(([key, value]) => [`${key} used`, value] as const);
  return new Map([...obtained, ...job.options]);
}

/** One or more results side by side, with what the gate found for those that it judged. */
export function resultsBlocks(
  results: readonly SavedResult[],
  gated: ReadonlyMap<SavedResult, readonly GateCheck[]>,
): Block[] {
  const jobs = results.flatMap((result) =>
    result.jobs.map((job) => {
      const name = job.clones > 1 ? `${job.name} ×${job.clones}` : job.name;
      return { name: results.length > 1 ? `${result.label}: ${name}` : name, job, result };
    }),
  );
  const flows = jobs.flatMap(({ name, job }) => job.flows.map((flow) => ({ name: `${name} ${flow.direction}`, flow })));
  const counted = jobs.map(({ name, job }) => ({
    name: `${name} (${job.obtained.get('policy')})`,
    facts: policyFacts(job.policyStats),
  }));
  const policies = sideBySide('', counted);
  return [
    ...gateBlocks(gated),
    ...problemBlocks(results, jobs),
    heading('Throughput and latency'),
    figuresTable(flows),
    ...flowCharts(flows),
    heading('CPU'),
    cpuTable(jobs),
    ...(policies.length > 0 ? [heading('Policy'), ...policies] : []),
    heading('To repeat the run'),
    ...results.flatMap(({ command }) => (command.length > 0 ? [code(commandLine(command))] : [])),
    ...sideBySide(
      'machine',
      results.map(({ label, facts }) => ({ name: label, facts })),
    ),
    ...sideBySide(
      'setting',
      jobs.map(({ name, job }) => ({ name, facts: settingsOf(job) })),
    ),
  ];
}
