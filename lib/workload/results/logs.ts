// fio's log files: lines of "time in ms, value, direction, block size, [position,] priority".
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { explain, show } from '../../base/errors.js';
import { byOp } from '../../base/operations.js';
import type { Task } from '../plan/task.js';
import type { Slots } from '../run/slots.js';

/** The number of each operation's direction in fio's logs, which leave flushes out. */
const LOGGED_AS = byOp({ read: 0, write: 1, flush: undefined, trim: 2, writeZeroes: 1 });

const BUFFER_BYTES = 64 * 1024;
const MAX_LINE_BYTES = 128;
const [ZERO, COMMA, SPACE, NEWLINE] = Buffer.from('0, \n');

type Kind = 'lat' | 'clat' | 'bw' | 'iops';

/** The log files of a task, by kind. */
export function logPaths({ job: { logs }, index }: Pick<Task, 'job' | 'index'>): [Kind, string][] {
  const prefixes = [
    ['lat', logs.latency],
    ['clat', logs.latency],
    ['bw', logs.bandwidth],
    ['iops', logs.iops],
  ] as const;
  const ending = logs.perJob ? `.${index + 1}.log` : '.log';
  return prefixes.flatMap(([kind, prefix]) => (prefix === undefined ? [] : [[kind, `${prefix}_${kind}${ending}`]]));
}

/** Writes whole lines through a fixed buffer, making no strings. It appends, as several tasks may share a file. */
class LogFile {
  readonly kind: Kind;
  readonly #path: string;
  readonly #fd: number;
  readonly #bytes = Buffer.alloc(BUFFER_BYTES);
  #length = 0;

  constructor(kind: Kind, path: string) {
    this.kind = kind;
    this.#path = path;
    this.#fd = openSync(path, 'a');
  }

  field(value: number): void {
    const bytes = this.#bytes;
    let rest = Math.floor(value);
    let end = this.#length + 1;
    for (let limit = 10; limit <= rest; limit *= 10) end++;
    for (let at = end - 1; at >= this.#length; at--) {
      const tens = Math.floor(rest / 10);
      bytes[at] = ZERO + (rest - tens * 10);
      rest = tens;
    }
    bytes[end] = COMMA;
    bytes[end + 1] = SPACE;
    this.#length = end + 2;
  }

  /** Ends the line with a priority of 0. */
  endLine(): void {
    this.#bytes[this.#length++] = ZERO;
    this.#bytes[this.#length++] = NEWLINE;
    if (this.#length > BUFFER_BYTES - MAX_LINE_BYTES) this.#flush();
  }

  close(): void {
    try {
      this.#flush();
    } finally {
      closeSync(this.#fd);
    }
  }

  #flush(): void {
    const lines = this.#bytes.subarray(0, this.#length);
    this.#length = 0;
    try {
      writeFileSync(this.#fd, lines);
    } catch (error) {
      throw explain(error, `cannot write the log ${show(this.#path)}`, { ENOSPC: 'log less, with log_avg_msec' });
    }
  }
}

/** One direction's I/Os since the last line of averages. */
interface LogInterval {
  ios: number;
  bytes: number;
  latencyNs: number;
}

/** All the logs of one task. Times count from the end of its ramp. */
export class Logs {
  readonly #files: LogFile[];
  readonly #settings: Task['job']['logs'];
  readonly #windows: LogInterval[] = [0, 1, 2].map(() => ({ ios: 0, bytes: 0, latencyNs: 0 }));
  #originMs = 0;
  #windowStartNs = 0;

  constructor(task: Task) {
    this.#files = logPaths(task).map(([kind, path]) => new LogFile(kind, path));
    this.#settings = task.job.logs;
  }

  #startNs = Infinity;

  start(nowNs: number): void {
    this.#startNs = nowNs;
    if (this.#settings.unixEpoch) this.#originMs = Date.now();
  }

  /** Is told of each request as it is issued, in the ramp too. */
  issued(_slots: Slots, _slot: number): void {}

  /** Is told of each request that was issued after the start and has succeeded, flushes included. */
  record(slots: Slots, slot: number, bytes: number, nowNs: number): void {
    const direction = LOGGED_AS[slots.ops[slot]];
    if (direction === undefined) return;
    const [elapsedNs, latencyNs, position] = [
      nowNs - this.#startNs,
      nowNs - slots.issuedNs[slot],
      slots.positions[slot],
    ];
    const { averageNs } = this.#settings;
    if (averageNs === 0) {
      for (const file of this.#files) {
        this.#line(file, elapsedNs, figureOf(file.kind, 1, bytes, latencyNs, 0), direction, bytes, position);
      }
      return;
    }
    if (elapsedNs >= this.#windowStartNs + averageNs) {
      this.#endWindow(averageNs);
      this.#windowStartNs = elapsedNs - (elapsedNs % averageNs);
    }
    const window = this.#windows[direction];
    window.ios++;
    window.bytes += bytes;
    window.latencyNs += latencyNs;
  }

  /** A last window of under half the length is dropped, unless it is the only one. */
  close(endNs: number): void {
    const elapsedNs = Math.max(0, endNs - this.#startNs) || 0;
    const lengthNs = Math.min(elapsedNs - this.#windowStartNs, this.#settings.averageNs);
    if (lengthNs * 2 >= this.#settings.averageNs || this.#windowStartNs === 0) this.#endWindow(lengthNs);
    for (const file of this.#files) file.close();
  }

  #endWindow(lengthNs: number): void {
    for (const [direction, window] of this.#windows.entries()) {
      for (const file of window.ios > 0 ? this.#files : []) {
        const value = figureOf(file.kind, window.ios, window.bytes, window.latencyNs, lengthNs);
        this.#line(file, this.#windowStartNs + lengthNs, Math.round(value), direction, 0, 0);
      }
      window.ios = window.bytes = window.latencyNs = 0;
    }
  }

  #line(file: LogFile, elapsedNs: number, value: number, direction: number, bytes: number, position: number): void {
    file.field(this.#originMs + elapsedNs / 1e6);
    file.field(value);
    file.field(direction);
    file.field(bytes);
    if (this.#settings.offsets) file.field(position);
    file.endLine();
  }
}

/** Latency is in ns and bandwidth in KiB/s. `windowNs` is 0 for a line about one I/O. */
function figureOf(kind: Kind, ios: number, bytes: number, latencyNs: number, windowNs: number): number {
  if (kind === 'bw') return ((bytes / 1024) * 1e9) / Math.max(windowNs || latencyNs, 1);
  if (kind === 'iops') return windowNs === 0 ? 1 : (ios * 1e9) / windowNs;
  return latencyNs / ios;
}
