/** The rows that `--row=TEXT` selects. It ignores case, and "depth 1" does not match "depth 128". */
export function selectRows<Row extends { readonly name: string }>(rows: readonly Row[], text: string): Row[] {
  const literal = text.replace(/\W/g, '\\$&');
  const pattern = new RegExp(/\d$/.test(text) ? `${literal}(?!\\d)` : literal, 'i');
  const selected = rows.filter(({ name }) => pattern.test(name));
  if (selected.length > 0) return selected;
  throw new Error(`no row has "${text}" in its name; the rows are:\n${rows.map(({ name }) => name).join('\n')}`);
}

export function noteSkipped(name: string, reason: string): void {
  console.error(`note: "${name}" is skipped: it ${reason}`);
}
