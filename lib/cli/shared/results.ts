// The options that `bench` and `report` share: the page and the gate.

import { invalid, QpairError, show } from '../../base/errors.js';
import type { Arguments, OptionSpec, OptionSpecs } from '../../base/input/arguments.js';
import { parseCount, parseDuration, parseShare } from '../../base/units.js';
import { writePage } from '../../report/render/page.js';
import { printable } from '../../report/render/table.js';
import { resultsBlocks } from '../../report/results-page.js';
import type { FioDocument } from '../../report/saved/fio-document.js';
import {
  type Baseline,
  checkBaseline,
  type Gate,
  type GateCheck,
  judge,
  matchJobs,
  missesOf,
} from '../../report/saved/gate.js';
import { readSavedResult, toSavedResult, uniqueNames } from '../../report/saved/read.js';
import type { SavedResult } from '../../report/saved/result.js';

export const HTML: OptionSpec = { value: 'FILE', file: 'output', help: 'also draw the result as one offline page' };

export const RESULT_OPTIONS: OptionSpecs = {
  html: HTML,
  baseline: {
    value: 'OLD.json',
    file: 'input',
    help: 'exit with 1 if IOPS, bandwidth or latency is worse than in this saved result',
  },
  tolerance: { value: 'SHARE', help: 'how much worse than the baseline a figure may be (10%)' },
  'baseline-percentile': { value: 'P', help: 'the latency percentile held to the baseline (50); may repeat' },
  'min-iops': { value: 'N', help: 'exit with 1 if a job does fewer I/Os a second' },
  'max-percentile': {
    value: 'P:TIME',
    help: 'exit with 1 if a latency percentile is higher, as in 99.9:2ms; may repeat',
  },
};

function parsePercent(text: string, what: string): number {
  const percent = Number(/^p?(\d+(?:\.\d+)?)%?$/i.exec(text.trim())?.[1]);
  if (!(percent > 0 && percent <= 100))
    throw invalid(`${what} is ${show(text)}`, 'give a percentile such as 99 or 99.9');
  return percent;
}

function parseLatencyLimit(text: string): Gate['maxLatencies'][number] {
  const parts = text.split(/[:=]/);
  // fio's times default to different units in different options, so a bare number is no safe guess.
  if (parts.length !== 2 || !/[a-z]\s*$/i.test(parts[1])) {
    throw invalid(`--max-percentile is ${show(text)}`, 'give a percentile and a time with its unit, as in 99.9:2ms');
  }
  return {
    percent: parsePercent(parts[0], 'the percentile of --max-percentile'),
    ns: parseDuration(parts[1], 'the time of --max-percentile', 'us'),
  };
}

function readBaseline(args: Arguments): Baseline | undefined {
  const path = args.value('baseline');
  if (path === undefined) {
    const stray = ['tolerance', 'baseline-percentile'].find((name) => args.value(name) !== undefined);
    if (stray !== undefined) throw invalid(`--${stray} has nothing to compare with`, 'add --baseline=OLD.json');
    return undefined;
  }
  const text = args.value('tolerance') ?? '10%';
  if (Number(text) === 1) throw invalid(`--tolerance is ${show(text)}`, 'write 1% or 100%');
  const tolerance = parseShare(text, '--tolerance');
  const percents = args.values('baseline-percentile').map((each) => parsePercent(each, '--baseline-percentile'));
  const result = readSavedResult(path);
  checkBaseline(result);
  return { result, tolerance, percents: percents.length > 0 ? percents : [50] };
}

/** The gate that the options ask for, if any, with its baseline read. */
export function readGate(args: Arguments): Gate | undefined {
  const least = args.value('min-iops');
  const minIops = least === undefined ? undefined : parseCount(least, '--min-iops');
  const maxLatencies = args.values('max-percentile').map(parseLatencyLimit);
  const baseline = readBaseline(args);
  return baseline || minIops !== undefined || maxLatencies.length > 0 ? { baseline, minIops, maxLatencies } : undefined;
}

/** The gate's failed checks, its notes and a summary. */
function describeFindings({ label }: SavedResult, findings: readonly GateCheck[]): string[] {
  const misses = missesOf(findings).length;
  const checks = findings.filter((finding) => finding.outcome !== 'note').length;
  const lines = findings
    .filter((finding) => finding.outcome !== 'pass')
    .map(({ outcome, job, text }) => `${outcome}: job ${show(job)}: ${text}`);
  lines.push(
    `${label} ${misses > 0 ? `misses the gate in ${misses}` : `passes the gate in ${checks}`} of ${checks} checks`,
  );
  return lines;
}

/** Prints what the gate found to standard error. Returns whether the result passed. */
export function announce(result: SavedResult, findings: readonly GateCheck[]): boolean {
  const lines = describeFindings(result, findings);
  process.stderr.write(lines.map((line) => `qpair: ${printable(line)}\n`).join(''));
  return missesOf(findings).length === 0;
}

/** What is to become of a run's result. */
export interface ResultPlan {
  /** Refuses, before the run, a baseline that has none of these jobs. Give one name for each job, not each clone. */
  checkJobs(names: readonly string[]): void;
  /** What the gate finds, for a result that is to hold that itself. It is undefined if there is no gate. */
  gateLines(document: FioDocument): string[] | undefined;
  /** Writes the page and applies the gate. Returns false for a miss. With `isQuiet`, a pass prints nothing. */
  finish(document: FioDocument, isQuiet?: boolean): Promise<boolean>;
}

/** Checks the options of `RESULT_OPTIONS` before a run. */
export function planResults(args: Arguments): ResultPlan {
  const gate = readGate(args);
  const page = args.value('html');
  const earlier = gate?.baseline ? [gate.baseline.result] : [];
  return {
    checkJobs(names) {
      for (const baseline of earlier) matchJobs(baseline, uniqueNames(names));
    },
    gateLines(document) {
      if (gate === undefined) return undefined;
      try {
        const result = toSavedResult(document, 'this run');
        return describeFindings(result, judge(result, gate));
      } catch (error) {
        // The result must still be printed, and `finish` then meets the same fault.
        if (error instanceof QpairError) return undefined;
        throw error;
      }
    },
    async finish(document, isQuiet = false) {
      if (gate === undefined && page === undefined) return true;
      const result = toSavedResult(document, 'this run');
      const findings = gate && judge(result, gate);
      const passed = missesOf(findings ?? []).length === 0;
      if (findings !== undefined && !(passed && isQuiet)) announce(result, findings);
      const gated = new Map(findings && [[result, findings]]);
      if (page !== undefined) await writePage(page, 'qpair bench', resultsBlocks([result, ...earlier], gated));
      return passed;
    },
  };
}
