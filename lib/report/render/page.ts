import { explain, show } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import type { Block } from './document.js';
import { escapeText } from './escape.js';
import { writeOutput } from './output.js';
import { columnWidths, figureColumns } from './table.js';

/** Each section is a grid, with as many columns as hold a chart at about its own size. */
const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white; margin: 0; padding: 0 clamp(12px, 2vw, 32px) 48px; }
h1, h2, p, td, th { overflow-wrap: break-word; }
h1 { font-size: 24px; margin: 16px 0 12px; }
h2 { font-size: 20px; margin: 28px 0 12px; border-bottom: 1px solid #cbd2d9; }
section { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 540px), 1fr)); gap: 12px 24px; align-items: start; }
section > * { margin: 0; min-width: 0; }
p, pre, .wide { grid-column: 1 / -1; }
.verdict, .warning, pre { padding: 10px 14px; }
.verdict { background: #eaf4fb; border-left: 4px solid #0072b2; font-size: 16px; }
.warning { background: #fdf3e1; border-left: 4px solid #e69f00; }
.table { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 12px; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e7eb; max-width: 70ch; }
thead th { border-bottom: 2px solid #9aa5b1; vertical-align: bottom; }
tbody th { font-weight: 500; }
tbody tr:nth-child(even) { background: #f9fafb; }
.figure { text-align: right; }
td.figure { white-space: nowrap; }
pre { background: #f5f7fa; white-space: pre-wrap; overflow-wrap: anywhere; }
figure { break-inside: avoid; }
figure > svg { display: block; width: 100%; max-width: 860px; height: auto; }
`;

/** About as many characters as one column of the grid holds, and what a cell's padding takes of them. */
const COLUMN_CHARACTERS = 76;
const PADDING_CHARACTERS = 3;

function isWide(lines: readonly (readonly string[])[]): boolean {
  return total(columnWidths(lines).map((width) => width + PADDING_CHARACTERS)) > COLUMN_CHARACTERS;
}

function renderTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  const figures = figureColumns(header.length, rows);
  const cell = (tag: string, text: string, at: number) =>
    `<${tag}${figures[at] ? ' class="figure"' : ''}>${escapeText(text)}</${tag}>`;
  const head =
    header.length > 0 ? `<thead><tr>${header.map((text, at) => cell('th', text, at)).join('')}</tr></thead>` : '';
  const body = rows.map(
    (row) => `<tr>${row.map((text, at) => cell(at === 0 ? 'th' : 'td', text, at)).join('')}</tr>\n`,
  );
  return `<div class="table${isWide([header, ...rows]) ? ' wide' : ''}"><table>${head}<tbody>\n${body.join('')}</tbody></table></div>`;
}

/** One HTML document with no script, which fetches nothing. The plotting libraries load only now. */
export async function renderPage(title: string, blocks: readonly Block[]): Promise<string> {
  const { renderSvg } = await import('./chart.js');
  const body = blocks.map((block) => {
    switch (block.kind) {
      case 'heading':
        return `</section>\n<h2>${escapeText(block.text)}</h2>\n<section>`;
      case 'paragraph':
        return `<p>${escapeText(block.text)}</p>`;
      case 'verdict':
      case 'warning':
        return `<p class="${block.kind}">${escapeText(block.text)}</p>`;
      case 'code':
        return `<pre>${escapeText(block.text)}</pre>`;
      case 'table':
        return renderTable(block.header, block.rows);
      default:
        return `<figure>${renderSvg(block)}</figure>`;
    }
  });
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escapeText(title)}</title>
<style>${STYLE}</style>
</head>
<body>
<h1>${escapeText(title)}</h1>
<section>
${body.join('\n')}
</section>
</body>
</html>
`;
}

export async function writePage(path: string, title: string, blocks: readonly Block[]): Promise<void> {
  const page = await renderPage(title, blocks);
  try {
    writeOutput(path, 'page', page);
  } catch (error) {
    throw explain(error, `cannot write the page ${show(path)}`, { ENOSPC: 'free some space' });
  }
}
