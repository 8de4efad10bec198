// The line with which fio shows the progress of a run.

import { total } from '../../base/statistics.js';
import { clonesOf, DIRECTIONS, type Job } from '../../workload/jobs/job.js';
import type { JobResult } from '../../workload/results/result.js';
import { abbreviate, bandwidthText, fixed } from './numbers.js';

/** The results of the clones that had begun at some time, in the order of the jobs. */
export interface RunSnapshot {
  readonly elapsedMs: number;
  readonly results: readonly JobResult[];
}

const LETTERS = { read: 'R', write: 'W', trim: 'D', trimwrite: 'D', mix: 'M' } as const;
const [WAITING, RAMPING, ENDED] = ['P', '/', '_'];

const startsStage = (clones: readonly Job[], at: number) => clones[at].stonewall && clones[at] !== clones[at - 1];

function stateOf(job: Job, now: JobResult | undefined, before: JobResult | undefined): string {
  if (now === undefined) return WAITING;
  if (now.runtimeNs === 0) return job.rampNs > 0 ? RAMPING : WAITING;
  if (now.runtimeNs === before?.runtimeNs) return ENDED;
  return job.distribution === undefined ? LETTERS[job.action] : LETTERS[job.action].toLowerCase();
}

/** Such as `r(2),P(1)`. */
function statesText(states: readonly string[]): string {
  return (states.join('').match(/(.)\1*/g) ?? []).map((run) => `${run[0]}(${run.length})`).join();
}

function ratesText(now: RunSnapshot, before: RunSnapshot, { numberStyle }: Job): string {
  const rates = DIRECTIONS.map((direction) => {
    const rateOf = (count: (result: JobResult) => number) =>
      ((total(now.results.map(count)) - total(before.results.map(count))) * 1000) / (now.elapsedMs - before.elapsedMs);
    const [bytes, ios] = [rateOf((each) => each[direction].bytes), rateOf((each) => each[direction].latency.count)];
    return { letter: direction[0], bytes, ios };
  }).filter(({ ios }) => ios > 0);
  if (rates.length === 0) return '';
  const bandwidths = rates.map(({ letter, bytes }) => `${letter}=${bandwidthText(bytes, numberStyle)}`);
  return `[${bandwidths.join()}][${rates.map(({ letter, ios }) => `${letter}=${abbreviate(ios, 4)}`).join()} IOPS]`;
}

/** The time that the jobs which have not begun will take, as far as their options say. */
function pendingSeconds(pending: readonly Job[]): number {
  const stages = [0];
  for (const [at, job] of pending.entries()) {
    if (startsStage(pending, at)) stages.push(0);
    const lengthNs = job.startDelayNs + job.rampNs + (Number.isFinite(job.runtimeNs) ? job.runtimeNs : 0);
    stages.push(Math.max(stages.pop() ?? 0, lengthNs / 1e9));
  }
  return total(stages);
}

function durationText(seconds: number): string {
  const parts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const texts = parts.map((part, at) => `${part}`.padStart(2, '0') + 'dhms'[at]);
  return texts.slice(parts[0] > 0 ? 0 : parts[1] > 0 ? 1 : 2).join(':');
}

/** `share` is how much of their work the jobs that are running have done, from 0 to 1. */
export function statusLine(jobs: readonly Job[], now: RunSnapshot, before: RunSnapshot, share: number): string {
  const clones = clonesOf(jobs);
  const stageStart = clones.slice(0, now.results.length).findLastIndex((_, at) => startsStage(clones, at));
  const states = clones.map((job, at) => (at < stageStart ? ENDED : stateOf(job, now.results[at], before.results[at])));
  const running = now.results.filter((_, at) => states[at] !== WAITING && states[at] !== ENDED);
  const stageSeconds = Math.max(0, ...running.map(({ runtimeNs }) => runtimeNs / 1e9));
  const isKnown = share > 0 && stageSeconds > 0;
  const left = Math.round((stageSeconds * (1 - share)) / share + pendingSeconds(clones.slice(now.results.length)));
  const done = isKnown ? fixed((100 * now.elapsedMs) / (now.elapsedMs + 1000 * left), 1) : '-.-';
  const counts = `Jobs: ${running.length} (f=${total(running.map(({ disks }) => disks.length))})`;
  const eta = isKnown ? durationText(left) : '--';
  return `${counts}: [${statesText(states)}][${done}%]${ratesText(now, before, jobs[0])}[eta ${eta}]`;
}
