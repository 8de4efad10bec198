import { invalid, type QpairError, show } from '../../base/errors.js';
import { readTextFile } from '../../base/input/text-file.js';
import { MAX_LATENCY_NS } from '../settings.js';
import { findLayout, type Layout } from './layout.js';
import { amountOf, type DecimalMark, provenMark, quantityOf } from './numbers.js';
import { forEachRow, type TraceRow } from './rows.js';

export interface Trace {
  readonly latenciesNs: Float64Array;
  /** Only a fio log has these. A trim counts as a write. */
  readonly requests?: { readonly writes: readonly boolean[]; readonly lengths: readonly number[] };
}

const MAX_BYTES = 64 * 2 ** 20;
export const MAX_LATENCIES = 5_000_000;
/** The data must begin within this many rows. */
const HEAD_ROWS = 200;
/** Zip, gzip and the old Excel format. */
const ARCHIVE_MAGICS = ['PK\x03\x04', '\x1f\x8b', '\xd0\xcf\x11\xe0'];
const SUMMARY = /^(grand |sub)?(totals?|sum|average|mean):?$/i;

/** Gathers the latency of each row as text: how to read `1,234` may show only in a later row. */
class LatencyCollector {
  readonly #name: string;
  readonly #layout: Layout;
  readonly #cells: string[] = [];
  readonly #lines: number[] = [];
  readonly #writes: boolean[] = [];
  readonly #lengths: number[] = [];
  #mark: DecimalMark | undefined;

  constructor(head: readonly TraceRow[], column: string | undefined, name: string) {
    this.#name = name;
    this.#layout = findLayout(head, column, name);
    for (const row of head.slice(this.#layout.start)) this.add(row);
  }

  add({ line, cells, comment }: TraceRow): void {
    const { column, width, fio } = this.#layout;
    if (comment || (column > 0 && SUMMARY.test(cells[0]))) return;
    if (cells.length > width) {
      throw this.#bad(line, `it has ${cells.length} fields, and not ${width}`, 'quote a value that holds a separator');
    }
    if (fio && !(/^[012]$/.test(cells[2]) && /^\d{1,10}$/.test(cells[3]))) {
      throw this.#bad(
        line,
        `${show(cells.join(', '))} is not fio's "time, latency, direction, size"`,
        'mend or remove it',
      );
    }
    const quantity = quantityOf(cells[column]);
    if (quantity === undefined) throw this.#notLatency(line, cells[column] ?? '');
    if (this.#cells.length === MAX_LATENCIES)
      throw this.#bad(line, 'a trace may hold 5 million latencies', 'shorten it');
    this.#mark ??= provenMark(quantity.digits);
    this.#cells.push(cells[column]);
    this.#lines.push(line);
    if (!fio) return;
    this.#writes.push(cells[2] !== '0');
    this.#lengths.push(Math.min(Number(cells[3]), 2 ** 30));
  }

  finish(): Trace {
    if (this.#cells.length === 0) throw invalid(`${this.#name} holds no latencies`, 'add rows below its header');
    const latenciesNs = Float64Array.from(this.#cells, (cell, at) => this.#latencyNs(cell, this.#lines[at]));
    return this.#layout.fio
      ? { latenciesNs, requests: { writes: this.#writes, lengths: this.#lengths } }
      : { latenciesNs };
  }

  #latencyNs(cell: string, line: number): number {
    const { digits = '', unitNs = this.#layout.unitNs } = quantityOf(cell) ?? {};
    const amount = amountOf(digits, this.#mark ?? '.');
    if (Number.isNaN(amount) && provenMark(digits) === undefined) throw this.#notLatency(line, cell);
    if (Number.isNaN(amount)) {
      throw this.#bad(line, `${show(cell)} has another decimal mark than the lines before it`, 'use one throughout');
    }
    if (this.#mark === undefined && digits.includes(',')) {
      const [whole, fraction] = [digits.replace(',', ''), digits.replace(',', '.')];
      throw this.#bad(line, `${show(cell)} can be read in two ways`, `write ${whole} or ${fraction}`);
    }
    if (amount * unitNs > MAX_LATENCY_NS) throw this.#bad(line, `${show(cell)} is over an hour`, 'check its unit');
    // To the picosecond, so that 0.12ms and 120us are the same double.
    return Math.round(amount * unitNs * 1000) / 1000;
  }

  #notLatency(line: number, cell: string): QpairError {
    return this.#bad(line, `${show(cell)} is not a latency`, 'write it like 120, 98.5us or 1.3ms, or remove the line');
  }

  #bad(line: number, reason: string, cure: string): QpairError {
    return invalid(`${this.#name}, line ${line}: ${reason}`, cure);
  }
}

/** Reads one latency a line, a column of a table, or a fio latency log. `name` is how an error calls the trace. */
export function parseTrace(text: string, name: string, column?: string): Trace {
  if (ARCHIVE_MAGICS.some((magic) => text.startsWith(magic))) {
    throw invalid(`${name} is a workbook or is compressed`, 'save it as CSV, or unpack it');
  }
  const head: TraceRow[] = [];
  let collector: LatencyCollector | undefined;
  forEachRow(text, name, (row) => {
    if (collector !== undefined) collector.add(row);
    else if (head.push(row) === HEAD_ROWS) collector = new LatencyCollector(head, column, name);
  });
  return (collector ?? new LatencyCollector(head, column, name)).finish();
}

export function readTrace(path: string, column?: string): Trace {
  return parseTrace(readTextFile(path, 'the trace', MAX_BYTES), `the trace ${show(path)}`, column);
}
