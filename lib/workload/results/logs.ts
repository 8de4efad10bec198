// Names a task's logs, and passes its requests on to them. Their formats are in `../logs/`.

import { byOp } from '../../base/operations.js';
import type { LogSettings, PrefixedLog } from '../jobs/fields/logs.js';
import { type CompletionLog, LoggedRequest } from '../logs/completion.js';
import { HistogramLog } from '../logs/histograms.js';
import { IoLog } from '../logs/iolog.js';
import { AverageLog, SampleLog } from '../logs/samples.js';
import type { Task } from '../plan/task.js';
import type { Slots } from '../run/slots.js';

/** The number of each operation's direction in fio's logs, which leave flushes out. */
const LOGGED_AS = byOp({ read: 0, write: 1, flush: undefined, trim: 2, writeZeroes: 1 });

type LoggingTask = Pick<Task, 'job' | 'index'>;

function pathOf({ kind, prefix }: PrefixedLog, { job, index }: LoggingTask): string {
  return `${prefix}_${kind}${job.logs.perJob ? `.${index + 1}` : ''}.log`;
}

/** Every log file of a task, with its kind. */
export function logPaths(task: LoggingTask): [kind: string, path: string][] {
  const { prefixed, requests } = task.job.logs;
  const paths = prefixed.map((log): [string, string] => [log.kind, pathOf(log, task)]);
  return requests === undefined ? paths : [...paths, ['I/O', requests]];
}

function openLog(log: PrefixedLog, task: Task): CompletionLog[] {
  const { job } = task;
  if (log.staysEmpty || (log.kind === 'slat' && !job.timesSubmission)) return [];
  const path = pathOf(log, task);
  if (log.kind === 'clat_hist') return [new HistogramLog(path, job.logs)];
  return [job.logs.averageNs > 0 ? new AverageLog(log.kind, path, job) : new SampleLog(log.kind, path, job)];
}

function epochMs(epoch: LogSettings['epoch']): number {
  if (epoch === 'job') return 0;
  return epoch === 'realtime' ? Date.now() : Number(process.hrtime.bigint() / 1_000_000n);
}

/** All the logs of one task. Times count from the end of its ramp. */
export class Logs {
  readonly #logs: readonly CompletionLog[];
  readonly #ioLog: IoLog | undefined;
  readonly #epoch: LogSettings['epoch'];
  readonly #timesSubmission: boolean;
  readonly #request = new LoggedRequest();
  #startNs = Infinity;

  constructor(task: Task) {
    const { prefixed, requests, epoch } = task.job.logs;
    this.#logs = prefixed.flatMap((log) => openLog(log, task));
    this.#ioLog = requests === undefined ? undefined : new IoLog(requests, task);
    this.#epoch = epoch;
    this.#timesSubmission = task.job.timesSubmission;
  }

  start(nowNs: number): void {
    const originMs = epochMs(this.#epoch);
    this.#startNs = nowNs;
    for (const log of this.#logs) log.originMs = originMs;
  }

  /** Is told of each request as it is issued, in the ramp too. */
  issued(slots: Slots, slot: number): void {
    this.#ioLog?.record(slots, slot);
  }

  /** Is told of each request that was issued after the start and has succeeded, flushes included. */
  record(slots: Slots, slot: number, bytes: number, nowNs: number): void {
    const direction = LOGGED_AS[slots.ops[slot]];
    if (direction === undefined) return;
    const request = this.#request;
    request.direction = direction;
    request.bytes = bytes;
    request.position = slots.positions[slot];
    request.issuedNs = slots.issuedNs[slot] - this.#startNs;
    request.submittedNs = this.#timesSubmission
      ? Math.max(slots.submittedNs[slot] - this.#startNs, request.issuedNs)
      : request.issuedNs;
    request.completedNs = nowNs - this.#startNs;
    for (const log of this.#logs) log.record(request);
  }

  /** Every file is closed, even if one cannot be written. */
  close(endNs: number): void {
    const errors: unknown[] = [];
    const attempt = (close: () => void) => {
      try {
        close();
      } catch (error) {
        errors.push(error);
      }
    };
    for (const log of this.#logs) attempt(() => log.close(Math.max(0, endNs - this.#startNs)));
    attempt(() => this.#ioLog?.close(endNs));
    if (errors.length > 0) throw errors[0];
  }
}
