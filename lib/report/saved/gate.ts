import { invalid, show } from '../../base/errors.js';
import { formatCount, formatDuration, formatSize } from '../../base/units.js';
import { formatShare } from '../render/document.js';
import { iopsOfJob, percentileOf, type SavedDirection, type SavedJob, type SavedResult } from './result.js';

export interface Baseline {
  readonly result: SavedResult;
  /** How much worse than the baseline a figure may be, as a share of it. */
  readonly tolerance: number;
  /** The latency percentiles to hold to it. */
  readonly percents: readonly number[];
}

/** What a result must meet. */
export interface Gate {
  readonly baseline: Baseline | undefined;
  readonly minIops: number | undefined;
  readonly maxLatencies: readonly { readonly percent: number; readonly ns: number }[];
}

export interface GateCheck {
  /** A `note` is something that could not be compared, and does not fail the gate. */
  readonly outcome: 'pass' | 'miss' | 'note';
  readonly job: string;
  readonly text: string;
}

type Remark = Omit<GateCheck, 'job'>;

/** Options that make two runs different workloads. */
const WORKLOAD_OPTIONS = ['rw', 'bs', 'iodepth', 'numjobs', 'direct'];
/** So that a figure exactly on its bound is not failed by rounding. */
const SLACK = 1e-9;

const judged = (passed: boolean, text: string): Remark => ({ outcome: passed ? 'pass' : 'miss', text });
const note = (text: string): Remark => ({ outcome: 'note', text });
const formatBandwidth = (bytes: number): string => `${formatSize(bytes)}/s`;

function compareFlow(flow: SavedDirection, old: SavedDirection, { tolerance, percents }: Baseline): Remark[] {
  const moved = (what: string, before: number, now: number, worse: 1 | -1, format: (value: number) => string) => {
    const change = before === now ? 0 : now / before - 1;
    const movement = change === 0 ? 'held' : `${change > 0 ? 'rose' : 'fell'} ${formatShare(Math.abs(change))}`;
    const figures = `from ${format(before)} to ${format(now)} (tolerance ${formatShare(tolerance)})`;
    return judged(change * worse <= tolerance + SLACK, `${flow.direction} ${what} ${movement}, ${figures}`);
  };
  const latencies = percents.map((percent) => {
    const [before, now] = [percentileOf(old, percent), percentileOf(flow, percent)];
    if (before !== undefined && now !== undefined) return moved(`p${percent} latency`, before, now, 1, formatDuration);
    const lacking = before === undefined ? 'the baseline' : 'the result';
    return note(`${flow.direction} p${percent} latency is not compared: ${lacking} did not record it`);
  });
  return [
    moved('IOPS', old.iops, flow.iops, -1, formatCount),
    moved('bandwidth', old.bytesPerSecond, flow.bytesPerSecond, -1, formatBandwidth),
    ...latencies,
  ];
}

function compareJob(job: SavedJob, old: SavedJob | undefined, baseline: Baseline): Remark[] {
  if (old === undefined) return [note('the baseline has no job of this name, so it is not compared')];
  const changes = WORKLOAD_OPTIONS.flatMap((option) => {
    const [before, now] = [old, job].map((one) => one.options.get(option)?.toLowerCase());
    return before && now && before !== now ? [note(`${option} was ${before} in the baseline, and is now ${now}`)] : [];
  });
  const comparisons = old.flows.flatMap((before) => {
    const flow = job.flows.find((candidate) => candidate.direction === before.direction);
    if (flow !== undefined) return compareFlow(flow, before, baseline);
    return [judged(false, `${before.direction} IOPS fell from ${formatCount(before.iops)} to none`)];
  });
  return [...changes, ...comparisons];
}

function limitLatency(flow: SavedDirection, percent: number, maxNs: number): Remark[] {
  const limited = (what: string, ns: number) => {
    const bound = `${ns <= maxNs ? 'within' : 'over'} the limit of ${formatDuration(maxNs)}`;
    return judged(ns <= maxNs, `${flow.direction} ${what} is ${formatDuration(ns)}, ${bound}`);
  };
  const ns = percentileOf(flow, percent);
  if (ns === undefined) {
    return [judged(false, `${flow.direction} p${percent} latency was not recorded; add it to percentile_list`)];
  }
  // A lower percentile that is over the limit proves that this one is.
  const due = [...flow.duePercentiles].findLast(([recorded]) => recorded <= percent);
  return [
    limited(`p${percent} latency`, ns),
    ...(due ? [limited(`p${due[0]} latency from the due time`, due[1])] : []),
  ];
}

function limitJob(job: SavedJob, { minIops, maxLatencies }: Gate): Remark[] {
  const remarks: Remark[] = [];
  if (job.error !== undefined) remarks.push(judged(false, `it failed: ${job.error}`));
  else if (job.flows.length === 0) remarks.push(judged(false, 'it did no I/O'));
  if (job.steadyStates.length > 0) {
    const unsteady = job.steadyStates.every(({ isAttained }) => isAttained)
      ? ''
      : 'it never reached its steady state, and ';
    remarks.push(note(`${unsteady}the figures that are judged include the way to the steady state`));
  }
  if (minIops !== undefined) {
    const iops = iopsOfJob(job);
    const bound = `${iops >= minIops ? 'at or above' : 'under'} the minimum of ${formatCount(minIops)}`;
    remarks.push(judged(iops >= minIops, `IOPS is ${formatCount(iops)}, ${bound}`));
  }
  const latencies = job.flows.flatMap((flow) =>
    maxLatencies.flatMap(({ percent, ns }) => limitLatency(flow, percent, ns)),
  );
  return [...remarks, ...latencies];
}

/** The baseline's job for each of these names. A lone job matches a lone job, whatever they are called. */
export function matchJobs({ jobs, label }: SavedResult, names: readonly string[]): (SavedJob | undefined)[] {
  if (jobs.length === 1 && names.length === 1) return [jobs[0]];
  const byName = new Map(jobs.map((job) => [job.name, job]));
  const matches = names.map((name) => byName.get(name));
  if (matches.every((match) => match === undefined)) {
    const [theirs, ours] = [show([...byName.keys()]), show(names)];
    throw invalid(`the baseline ${show(label)} has the jobs ${theirs}, and none of ${ours}`, 'use the same job names');
  }
  return matches;
}

/** Refuses a baseline that anything would pass. */
export function checkBaseline({ label, jobs, interrupted }: SavedResult): void {
  const broken = jobs.find((job) => job.error !== undefined || job.flows.length === 0);
  if (broken === undefined && !interrupted) return;
  const cause = broken
    ? `its job ${show(broken.name)} ${broken.error ? 'failed' : 'did no I/O'}`
    : 'it was interrupted';
  throw invalid(`${show(label)} cannot be a baseline: ${cause}`, 'save one from a good run');
}

export function judge(result: SavedResult, gate: Gate): GateCheck[] {
  const { baseline } = gate;
  const names = result.jobs.map((job) => job.name);
  const olds = baseline ? matchJobs(baseline.result, names) : [];
  const findings = result.jobs.flatMap((job, index) => {
    const remarks = [...limitJob(job, gate), ...(baseline ? compareJob(job, olds[index], baseline) : [])];
    if (result.interrupted) remarks.push(judged(false, 'the run was interrupted'));
    return remarks.map((remark) => ({ job: job.name, ...remark }));
  });
  const absent = baseline?.result.jobs.filter((old) => !olds.includes(old)) ?? [];
  return [...findings, ...absent.map((old) => ({ job: old.name, ...note('it is in the baseline, and did not run') }))];
}

export function missesOf(findings: readonly GateCheck[]): GateCheck[] {
  return findings.filter((finding) => finding.outcome === 'miss');
}
