import { invalid, show } from '../../base/errors.js';
import { suggest } from '../../base/input/check.js';
import { amountOf, provenMark, quantityOf, unitNs } from './numbers.js';
import type { TraceRow } from './rows.js';

/** Where a trace keeps its latencies. */
export interface Layout {
  /** The index of the first row of data. */
  readonly start: number;
  readonly column: number;
  /** The most cells that a row may have. */
  readonly width: number;
  /** The unit of a bare number. */
  readonly unitNs: number;
  /** A fio log: time, latency in ns, direction, size, and up to three more. */
  readonly fio: boolean;
}

const US = 1e3;
const HOW_TO_CHOOSE = 'choose one by name or number with --column, or with column= in a sim: target';

/** Names of a latency column without their unit, from the surest to the least sure. */
const NAMES = [
  /^(latency|latencies|lat)$/,
  /(^| )(latency|latencies|lat)( |$)/,
  /(^| )(clat|duration|elapsed|response|service|await)( |$)/,
];

/** Names that say a column holds something else. A bare "time" may be a latency or a clock. */
const OTHER_NAME = /(^| )(timestamp|ts|date|start|end|offset|lba|sector|size|bytes|length|count|iops|index|id|seq|n)$/;
const CLOCK_NAME = /^(time|t)$/;

function wordsOf(cell: string): string[] {
  return cell
    .normalize('NFKC')
    .replace(/(\p{Ll}{2})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .split(/[^\p{L}\d]+/u)
    .filter((word) => word !== '');
}

function unitIn(cell: string | undefined): number | undefined {
  // A lone "s" inside a sentence is not a unit.
  return wordsOf(cell ?? '')
    .filter((word, at, words) => word !== 's' || at === words.length - 1)
    .map(unitNs)
    .findLast((unit) => unit !== undefined);
}

function bareName(cell: string): string {
  return wordsOf(cell)
    .filter((word) => unitNs(word) === undefined)
    .join(' ');
}

/** The columns of `row` that carry the name asked for, or else that look like a latency's. */
function namedColumns(row: TraceRow, wanted: string | undefined): number[] {
  const name = wordsOf(wanted ?? '').join(' ');
  const tests: ((cell: string) => boolean)[] =
    wanted === undefined
      ? NAMES.map((pattern) => (cell) => pattern.test(bareName(cell)))
      : [(cell) => wordsOf(cell).join(' ') === name, (cell) => bareName(cell) === name];
  const found = tests.map((test) => row.cells.flatMap((cell, at) => (test(cell) ? [at] : [])));
  return found.find((columns) => columns.length > 0) ?? [];
}

const isNumber = (cell: string | undefined) => quantityOf(cell) !== undefined;
/** A good number or a damaged one, which must be reported and not passed over as a title. */
const looksNumeric = (cell: string | undefined) =>
  /^([-+−.]?\d\S*|nan|[-+]?inf(inity)?)$/i.test(cell ?? '') || isNumber(cell);

function isFio({ cells }: TraceRow): boolean {
  const integers = cells.every((cell) => /^(\d+|0x[\da-f]+)$/i.test(cell));
  return integers && cells.length >= 4 && cells.length <= 7 && /^[012]$/.test(cells[2]);
}

/** A row of units may stand below the header, with a dash for a column that states none. */
function underHeader(rows: readonly TraceRow[], at: number, column: number): Layout {
  const below = rows[at + 1]?.cells[column] ?? '';
  const unitBelow = bareName(below) === '' || bareName(below) === 'in' ? unitIn(below) : undefined;
  return {
    start: at + (unitBelow !== undefined || /^[[(]?[-–—][\])]?$/.test(below) ? 2 : 1),
    column,
    width: rows[at].cells.length,
    unitNs: unitBelow ?? unitIn(rows[at].cells[column]) ?? US,
    fio: false,
  };
}

/** The last row that names the column before its numbers begin, which passes over titles and export details. */
function byName(rows: readonly TraceRow[], wanted: string | undefined, name: string): Layout | undefined {
  let header: { at: number; columns: number[] } | undefined;
  for (const [at, row] of rows.entries()) {
    if (!row.comment && (header?.columns ?? [0]).some((column) => isNumber(row.cells[column]))) break;
    const columns = row.cells.some(isNumber) ? [] : namedColumns(row, wanted);
    // A comment can be the header, but it does not replace one.
    if (columns.length > 0 && !(row.comment && header !== undefined && !rows[header.at].comment)) {
      header = { at, columns };
    }
  }
  if (header === undefined) return undefined;
  const { at, columns } = header;
  const { cells, comment, line } = rows[at];
  const next = rows.slice(at).find((row) => !row.comment);
  if (comment && (next?.cells.length !== cells.length || !isNumber(next.cells[columns[0]]))) return undefined;
  if (columns.length > 1) {
    const names = columns.map((column) => show(cells[column])).join(' and ');
    throw invalid(`${name}, line ${line}: ${names} could each be the latency`, HOW_TO_CHOOSE);
  }
  return underHeader(rows, at, columns[0]);
}

/** Whether a column's title rules it out as the latency. A clock's values never fall. */
function holdsSomethingElse(title: string, rows: readonly TraceRow[], column: number): boolean {
  const name = bareName(title);
  if (!CLOCK_NAME.test(name)) return OTHER_NAME.test(name);
  const digits = rows.flatMap((row) => (row.comment ? [] : (quantityOf(row.cells[column])?.digits ?? [])));
  const mark = digits.map(provenMark).find((proven) => proven !== undefined) ?? '.';
  const values = digits.map((each) => amountOf(each, mark));
  return values.length > 2 && values.every((value, at) => at === 0 || value >= values[at - 1]);
}

/** With no name to go by: the column asked for by number, fio's, or the only one that holds a number. */
function byPlace(rows: readonly TraceRow[], wanted: number | undefined, name: string): Layout {
  const start = rows.findIndex((row) => !row.comment && row.cells.some(looksNumeric));
  if (start < 0) throw invalid(`${name} holds no latencies`, 'give one a line, such as 120 or 0.12ms');
  const first = rows[start];
  const above = rows.slice(0, start).findLast((row) => row.cells.length >= first.cells.length);
  const fio = isFio(first) && above === undefined && (wanted ?? 1) === 1;
  if (fio) return { start, column: 1, width: 7, unitNs: 1, fio };

  const numeric = first.cells.flatMap((cell, at) => (isNumber(cell) || first.cells.length === 1 ? [at] : []));
  if (wanted === undefined && numeric.length !== 1) {
    const columns = (above ?? first).cells.slice(0, 12).map(show).join(', ');
    throw invalid(`${name}, line ${(above ?? first).line}: none of ${columns} is named latency`, HOW_TO_CHOOSE);
  }
  const column = wanted ?? numeric[0];
  if (
    wanted === undefined &&
    above?.comment === false &&
    holdsSomethingElse(above.cells[column], rows.slice(start), column)
  ) {
    const problem = `${show(above.cells[column])} is the only column of numbers, and does not look like a latency`;
    throw invalid(`${name}, line ${above.line}: ${problem}`, `add a latency column, or ${HOW_TO_CHOOSE}`);
  }
  const width = (above ?? first).cells.length;
  return { start, column, width, unitNs: unitIn(above?.cells[column]) ?? US, fio };
}

/** Works out the layout from a trace's first rows. `column` is a name, or a number counted from 1. */
export function findLayout(rows: readonly TraceRow[], column: string | undefined, name: string): Layout {
  if (column !== undefined && /^\d+$/.test(column)) {
    if (Number(column) === 0) throw invalid(`column 0 of ${name} does not exist`, 'columns are counted from 1');
    return byPlace(rows, Number(column) - 1, name);
  }
  const layout = byName(rows, column, name);
  if (layout !== undefined || column === undefined) return layout ?? byPlace(rows, undefined, name);
  const names = rows.flatMap((row) => (row.cells.some(isNumber) ? [] : row.cells.map((cell) => show(cell))));
  const cure = names.length > 0 ? suggest(show(column), names) : 'it has no header, so give a number';
  throw invalid(`${name} has no column ${show(column)}`, cure);
}
