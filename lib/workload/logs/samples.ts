// fio's logs of latency, bandwidth and IOPS. A line is
// "time in ms, value, [maximum,] direction, block size, [position,] priority[, time of issue in ns]".

import { IO_CLASS_SHIFT } from '../../backends/priority.js';
import type { LoggedFigure, LogSettings } from '../jobs/fields/logs.js';
import { DIRECTIONS, directionsOf, type Job } from '../jobs/job.js';
import { type CompletionLog, LOG_DIRECTIONS, type LoggedRequest } from './completion.js';
import { LogFile, MAX_FIELD_BYTES } from './log-file.js';
import { LogWindows, type WindowSums } from './windows.js';

const MAX_LINE_BYTES = 8 * MAX_FIELD_BYTES;
const REAL_TIME_CLASS = 1;
const READ_AND_WRITE = 0b11;

/** The priority's column, with the separator after it if it is not the last. */
function priorityText({ priorities, issueTimes }: LogSettings, priority: number): Buffer {
  const isRealTime = priority >> IO_CLASS_SHIFT === REAL_TIME_CLASS;
  const text = priorities ? `0x${priority.toString(16).padStart(4, '0')}` : `${Number(isRealTime)}`;
  return Buffer.from(issueTimes ? `${text}, ` : text);
}

/** What a request adds to a log: a latency in ns, its size in KiB, or 1. */
function amountOf(kind: LoggedFigure, request: LoggedRequest): number {
  switch (kind) {
    case 'lat':
      return request.completedNs - request.issuedNs;
    case 'slat':
      return request.submittedNs - request.issuedNs;
    case 'clat':
      return request.completedNs - request.submittedNs;
    case 'bw':
      return request.bytes / 1024;
    case 'iops':
      return 1;
  }
}

/** A log with a line for each request. */
export class SampleLog implements CompletionLog {
  originMs = 0;
  readonly #kind: LoggedFigure;
  readonly #file: LogFile;
  readonly #settings: LogSettings;
  readonly #priority: Buffer;

  constructor(kind: LoggedFigure, path: string, job: Job) {
    this.#kind = kind;
    this.#file = new LogFile(path, MAX_LINE_BYTES);
    this.#settings = job.logs;
    this.#priority = priorityText(job.logs, job.queue.kernel.ioPriority);
  }

  record(request: LoggedRequest): void {
    const kind = this.#kind;
    const file = this.#file;
    const { windowValue, offsets, issueTimes } = this.#settings;
    const amount = amountOf(kind, request);
    file.field(this.originMs + (kind === 'slat' ? request.submittedNs : request.completedNs) / 1e6);
    file.field(kind === 'bw' ? (amount * 1e9) / Math.max(request.completedNs - request.issuedNs, 1) : amount);
    // As in fio, the column of the maximum is there even without windows.
    if (windowValue === 'both') file.field(0);
    file.field(request.direction);
    file.field(request.bytes);
    if (offsets) file.field(request.position);
    file.text(this.#priority);
    if (issueTimes) file.number(kind === 'slat' || kind === 'clat' ? request.submittedNs : 0);
    file.endLine();
  }

  close(): void {
    this.#file.close();
  }
}

/** The amounts of a window's requests, by direction. */
class AmountSums implements WindowSums<AmountSums> {
  readonly counts = new Float64Array(LOG_DIRECTIONS);
  readonly totals = new Float64Array(LOG_DIRECTIONS);
  readonly maxima = new Float64Array(LOG_DIRECTIONS);

  note(direction: number, count: number, total: number, maximum: number): void {
    this.counts[direction] += count;
    this.totals[direction] += total;
    this.maxima[direction] = Math.max(this.maxima[direction], maximum);
  }

  add({ counts, totals, maxima }: AmountSums): void {
    for (let each = 0; each < LOG_DIRECTIONS; each++) this.note(each, counts[each], totals[each], maxima[each]);
  }

  clear(): void {
    this.counts.fill(0);
    this.totals.fill(0);
    this.maxima.fill(0);
  }
}

/** The directions in which a job has requests throughout its run, as a set of bits. */
function steadyDirections(job: Job): number {
  const own = job.verify === 'only' ? [] : directionsOf(job);
  const checks = job.verify === 'only' || job.verifyBacklog !== undefined;
  return own.reduce((bits, direction) => bits | (1 << DIRECTIONS.indexOf(direction)), Number(checks));
}

/**
 * A log with a line for each window and direction. A window with no request has a rate of 0, so that a stall shows and
 * the lines average to the job's result. It has no latency.
 */
export class AverageLog implements CompletionLog {
  originMs = 0;
  readonly #isRate: boolean;
  readonly #kind: LoggedFigure;
  readonly #file: LogFile;
  readonly #settings: LogSettings;
  readonly #priority: Buffer;
  readonly #windows: LogWindows<AmountSums>;
  /** What rounding has taken from each direction's rates. The next line gets it, or a low rate's mean would be wrong. */
  readonly #remainders = new Float64Array(LOG_DIRECTIONS);
  /** The job writes and reads back by turns, and its result gives each direction only the time of its own turns. */
  readonly #takesTurns: boolean;
  /** The directions that get a line even for an idle window, as a set of bits. */
  #activeDirections: number;
  /** The last completion of the turn before this one. A window that ends by then may be written only after it. */
  #turnStartNs = 0;
  #lastNs = 0;

  constructor(kind: LoggedFigure, path: string, job: Job) {
    this.#isRate = kind === 'bw' || kind === 'iops';
    this.#kind = kind;
    this.#file = new LogFile(path, MAX_LINE_BYTES);
    this.#settings = job.logs;
    this.#priority = priorityText(job.logs, 0);
    this.#takesTurns = job.action === 'write' && job.verify === 'on' && job.verifyBacklog === undefined;
    this.#activeDirections = steadyDirections(job);
    this.#windows = new LogWindows(
      job.logs.averageNs,
      () => new AmountSums(),
      (sums, endNs, lengthNs) => this.#writeWindow(sums, endNs, lengthNs),
    );
  }

  record(request: LoggedRequest): void {
    const amount = amountOf(this.#kind, request);
    if (this.#takesTurns && this.#activeDirections !== 1 << request.direction) {
      this.#activeDirections = 1 << request.direction;
      this.#turnStartNs = this.#lastNs;
    }
    this.#lastNs = request.completedNs;
    this.#windows.at(request.completedNs).note(request.direction, 1, amount, amount);
  }

  close(elapsedNs: number): void {
    try {
      this.#windows.close(elapsedNs);
    } finally {
      this.#file.close();
    }
  }

  #writeWindow({ counts, totals, maxima }: AmountSums, endNs: number, lengthNs: number): void {
    let active = endNs > this.#turnStartNs ? this.#activeDirections : this.#activeDirections ^ READ_AND_WRITE;
    if (this.#takesTurns && counts[0] + counts[1] > 0) active = 0;
    for (let direction = 0; direction < LOG_DIRECTIONS; direction++) {
      if (counts[direction] === 0) {
        if (this.#isRate && (active & (1 << direction)) !== 0) this.#writeLine(endNs, direction, 0, 0);
      } else if (this.#isRate) {
        const exact = (totals[direction] * 1e9) / lengthNs + this.#remainders[direction];
        const rate = Math.round(exact);
        this.#remainders[direction] = exact - rate;
        this.#writeLine(endNs, direction, rate, rate);
      } else {
        this.#writeLine(endNs, direction, Math.round(totals[direction] / counts[direction]), maxima[direction]);
      }
    }
  }

  #writeLine(endNs: number, direction: number, mean: number, maximum: number): void {
    const file = this.#file;
    const { windowValue, offsets, issueTimes } = this.#settings;
    file.field(this.originMs + endNs / 1e6);
    if (windowValue !== 'max') file.field(mean);
    if (windowValue !== 'avg') file.field(maximum);
    file.field(direction);
    file.field(0);
    if (offsets) file.field(0);
    file.text(this.#priority);
    if (issueTimes) file.number(0);
    file.endLine();
  }
}
