import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { codeOf, messageOf, QpairError, UNSUPPORTED } from '../../base/errors.js';
import { system } from '../../base/system.js';
import type { JobResult } from '../../workload/results/result.js';
import { alternating } from '../rounds.js';
import { checkResults } from '../timed-jobs.js';

export interface RoundsPlan {
  readonly policies: readonly string[];
  /** The user named them, so one that cannot be had is an error. */
  readonly required: boolean;
  readonly rounds: number;
  readonly signal: AbortSignal;
  /** Runs the workload once. The first result is the job whose latency counts. */
  run(policy: string, round: number): Promise<JobResult[]>;
}

export interface RoundsResult {
  /** For each policy, the results of each whole round. */
  readonly runs: ReadonlyMap<string, readonly (readonly JobResult[])[]>;
  readonly unavailable: { policy: string; reason: string }[];
}

/** A busy host can stop this machine for longer than a short round, so a round in which nothing completed is run again. */
const TRIES = 3;

function isEmpty([{ read, write, trim }]: readonly JobResult[]): boolean {
  return read.latency.count + write.latency.count + trim.latency.count === 0;
}

async function runRound({ run, signal }: RoundsPlan, policy: string, round: number): Promise<JobResult[]> {
  for (let tries = 1; ; tries++) {
    const results = await run(policy, round);
    const hasFailed = results.some(({ error }) => error !== undefined);
    if (tries === TRIES || signal.aborted || hasFailed || !isEmpty(results)) return results;
  }
}

function checkRound(policy: string, results: readonly JobResult[]): void {
  checkResults(results, `under ${policy}`);
  if (isEmpty(results)) {
    throw new QpairError('ERR_QPAIR_TIMEOUT', `under ${policy} no request completed in a round`, {
      cure: 'raise --runtime',
    });
  }
}

/** Runs every policy in every round, forwards and backwards in turn. An interrupted round is dropped. */
export async function runRounds(plan: RoundsPlan): Promise<RoundsResult> {
  const { policies, required, rounds, signal } = plan;
  const runs = new Map(policies.map((policy) => [policy, [] as JobResult[][]]));
  const unavailable: RoundsResult['unavailable'] = [];
  for (const [policy, round] of alternating(policies, rounds)) {
    const earlier = runs.get(policy);
    if (earlier === undefined) continue;
    let results: JobResult[];
    try {
      results = await runRound(plan, policy, round);
    } catch (error) {
      if (required || round > 0 || codeOf(error) !== UNSUPPORTED || runs.size === 1) throw error;
      unavailable.push({ policy, reason: messageOf(error) });
      runs.delete(policy);
      continue;
    }
    if (signal.aborted) {
      return { runs: new Map([...runs].map(([name, all]) => [name, all.slice(0, round)])), unavailable };
    }
    checkRound(policy, results);
    earlier.push(results);
  }
  return { runs, unavailable };
}

/** Runs `body` while `count` threads spin on one CPU. */
export async function withBusyThreads<T>(count: number, cpu: number, body: () => Promise<T>): Promise<T> {
  const threads: Worker[] = [];
  const allowed = system().getAffinity();
  try {
    // A thread starts with the affinity of the one that made it.
    system().setAffinity([cpu]);
    try {
      while (threads.length < count) threads.push(new Worker('for (;;);', { eval: true, execArgv: [] }));
    } finally {
      system().setAffinity(allowed);
    }
    await Promise.all(threads.map((thread) => once(thread, 'online')));
    return await body();
  } finally {
    await Promise.all(threads.map((thread) => thread.terminate()));
  }
}
