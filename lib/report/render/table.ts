/** A cell that starts as a figure does. A column of these is aligned to the right. */
const FIGURE = /^([-+±<>~]?\s?\d|[-–]?$)/;

/** A user's text as a terminal may show it: control characters can neither move the cursor nor start a line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, '\ufffd');
}

/** Which columns hold figures. The first names its row, and never does. */
export function figureColumns(columns: number, rows: readonly (readonly string[])[]): boolean[] {
  return Array.from({ length: columns }, (_, at) => at > 0 && rows.every((row) => FIGURE.test(row[at] ?? '')));
}

/** The length of the longest cell of each column. */
export function columnWidths(lines: readonly (readonly string[])[]): number[] {
  const widths: number[] = [];
  for (const line of lines) {
    for (const [at, cell] of line.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  }
  return widths;
}

/** An aligned table for a terminal, ending in a newline. With an empty `header` it is a plain list of facts. */
export function formatTable(header: readonly string[], rows: readonly (readonly string[])[], indent = ''): string {
  const lines = (header.length > 0 ? [header, ...rows] : rows).map((row) => row.map(printable));
  const widths = columnWidths(lines);
  const right = header.length > 0 ? figureColumns(widths.length, rows) : [];
  const pad = (cell: string, at: number) => (right[at] ? cell.padStart(widths[at]) : cell.padEnd(widths[at]));
  return lines.map((line) => `${(indent + line.map(pad).join('  ')).trimEnd()}\n`).join('');
}
