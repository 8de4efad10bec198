import { formatCount, formatDuration, formatSize } from '../base/units.js';
import { NEVER_STEADY } from '../workload/results/steady-wording.js';
import { ABSENT, commandLine, policyFacts, sideBySide } from './facts.js';
import { type Block, code, formatList, formatShare, heading, table, verdict, warning } from './render/document.js';
import { flowCharts, type NamedFlow } from './results-charts.js';
import { steadyAnswer, steadySection } from './results-steady.js';
import { type GateCheck, missesOf } from './saved/gate.js';
import { percentileOf, queueIosOf, type SavedJob, type SavedResult } from './saved/result.js';

interface NamedJob {
  readonly name: string;
  readonly job: SavedJob;
  readonly result: SavedResult;
}

const PERCENTS = [50, 90, 99, 99.9, 99.99];
const MAX_HEADLINES = 3;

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

function gateTables(gated: ReadonlyMap<SavedResult, readonly GateCheck[]>): Block[] {
  return [...gated].flatMap(([{ label }, findings]) => {
    const ordered = [...missesOf(findings), ...findings.filter((finding) => finding.outcome !== 'miss')];
    const rows = ordered.map(({ outcome, job, text }) => [outcome, job, text]);
    return [heading(`The gate: ${label}`), table(['outcome', 'job', 'check'], rows)];
  });
}

/** The figures of each flow, or where there are many, of those with the most IOPS, the most bandwidth and the least latency. */
function headlines(flows: readonly NamedFlow[]): string[] {
  const describe = ({ name, flow }: NamedFlow) => {
    const [p50, p99] = [50, 99].map((percent) => percentileOf(flow, percent));
    const latency =
      p50 === undefined || p99 === undefined
        ? ''
        : `, with a median latency of ${duration(p50)} and a p99 of ${duration(p99)}`;
    return `${name}: ${formatCount(flow.iops)} IOPS and ${formatSize(flow.bytesPerSecond)}/s${latency}.`;
  };
  if (flows.length <= MAX_HEADLINES) return flows.map(describe);
  const best = (score: (flow: NamedFlow['flow']) => number) =>
    describe(flows.reduce((a, b) => (score(b.flow) > score(a.flow) ? b : a)));
  return [
    `The most IOPS are those of ${best((flow) => flow.iops)}`,
    `The most bandwidth is that of ${best((flow) => flow.bytesPerSecond)}`,
    `The lowest median latency is that of ${best((flow) => -(percentileOf(flow, 50) ?? Infinity))}`,
  ];
}

function failures(results: readonly SavedResult[], jobs: readonly NamedJob[]): string[] {
  return [
    ...results.flatMap(({ label, interrupted }) => (interrupted ? [`${label} was interrupted.`] : [])),
    ...jobs.flatMap(({ name, job }) => (job.error === undefined ? [] : [`${name} failed: ${job.error}`])),
  ];
}

/** A warning that several jobs share is given once, with all their names. `steadyAnswer` gives one kind itself. */
function warningsOf(results: readonly SavedResult[], jobs: readonly NamedJob[]): string[] {
  const sources = [
    ...results.map(({ label, warnings }) => ({ name: label, warnings })),
    ...jobs.map(({ name, job }) => ({ name, warnings: job.warnings.filter((text) => !text.includes(NEVER_STEADY)) })),
  ];
  const names = new Map<string, Set<string>>();
  for (const { name, warnings } of sources) {
    for (const text of warnings) names.set(text, (names.get(text) ?? new Set<string>()).add(name));
  }
  return [...names].map(([text, concerned]) => `${formatList([...concerned])}: ${text}`);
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
  const gates = [...gated].map(
    ([{ label }, findings]) => `${label} ${missesOf(findings).length === 0 ? 'passes' : 'misses'} the gate.`,
  );
  const steady = jobs.flatMap(({ name, job: { steadyStates } }) =>
    steadyStates.map((state, at) => ({ name: steadyStates.length > 1 ? `${name}, clone ${at}` : name, state })),
  );
  return [
    ...[...gates, ...failures(results, jobs)].map(verdict),
    // Beside steady figures, those of a whole job, and of the jobs that prepare the drive, are not the answer.
    ...(steady.length > 0 ? steadyAnswer(steady) : headlines(flows).map(verdict)),
    ...warningsOf(results, jobs).map(warning),
    ...gateTables(gated),
    ...steadySection(steady),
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
