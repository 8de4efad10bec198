import { invalid } from '../../base/errors.js';
import { CsvError, parse } from './csv.bundle.js';

export interface TraceRow {
  readonly line: number;
  /** Trimmed, and without the empty ones at the end. There is at least one. */
  readonly cells: readonly string[];
  /** A `#` line, given without its mark. */
  readonly comment: boolean;
}

const SAMPLE_CHARACTERS = 16_384;
const MAX_ROW_CHARACTERS = 65_536;
/** A spreadsheet's `#N/A` or `#DIV/0!` is a bad value, and no comment. */
const COMMENT = /^[ \t]*#(?!N\/A|[A-Z/0]{3,9}[!?])/;
const COMMA_NUMBER = /^\d[\d.\s]*(,\d+|(,\d{3})+(\.\d+)?)\s*(\p{L}{1,4})?$/u;
/** No line holds it, so each is one cell. */
const NO_SEPARATOR = '\u001f';

function findSeparator(text: string): string {
  const declared = /^"?sep=(.)"?[ \t]*$/im.exec(text.slice(0, 16));
  if (declared !== null) return declared[1];
  const lines = text
    .slice(0, SAMPLE_CHARACTERS)
    .replace(/"[^"]*"/g, 'x')
    .split('\n')
    .slice(0, text.length > SAMPLE_CHARACTERS ? -1 : undefined)
    .filter((line) => line.trim() !== '' && !COMMENT.test(line));
  const separator = ['\t', ';', ',', '|'].find(
    (each) => 2 * lines.filter((line) => line.includes(each)).length >= Math.max(1, lines.length),
  );
  const withComma = lines.filter((line) => line.includes(','));
  const decimalCommas = withComma.length < lines.length && withComma.every((line) => COMMA_NUMBER.test(line.trim()));
  return separator === undefined || (separator === ',' && decimalCommas) ? NO_SEPARATOR : separator;
}

/** Calls `onRow` for each line that holds anything, split at the separator that the text uses. */
export function forEachRow(text: string, name: string, onRow: (row: TraceRow) => void): void {
  const plain = text
    .replace(/^(```.*|"?sep=."?[ \t]*)$/gim, '')
    .replace(/^[ \t]*#.*$/gm, (line) => line.replaceAll('"', ''));
  let lastLine = 0;
  const onRecord = (record: string[], { lines }: { lines: number }) => {
    const comment = COMMENT.test(record[0]);
    const cells = record.map((cell, at) => (comment && at === 0 ? cell.replace(COMMENT, '') : cell).trim());
    while (cells.at(-1) === '') cells.pop();
    if (cells.length > 0) onRow({ line: lastLine + 1, cells, comment });
    lastLine = lines;
    return null;
  };
  try {
    parse(plain, {
      delimiter: findSeparator(text),
      record_delimiter: '\n',
      max_record_size: MAX_ROW_CHARACTERS,
      ltrim: true,
      relax_column_count: true,
      relax_quotes: true,
      on_record: onRecord,
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw invalid(
      `${name}, line ${lastLine + 1}: it has a quote that is not closed, or is over 64 KiB`,
      'mend or remove it',
    );
  }
}
