import { explain, show } from '../../base/errors.js';
import type { Block } from './document.js';
import { escapeText } from './escape.js';
import { writeOutput } from './output.js';
import { figureColumns } from './table.js';

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white; max-width: 1300px; margin: 0 auto; padding: 8px 24px 48px; }
h1, h2, p, td, th { overflow-wrap: break-word; }
h2 { margin: 32px 0 12px; border-bottom: 1px solid #cbd2d9; }
p { max-width: 100ch; }
.verdict { background: #eaf4fb; border-left: 4px solid #0072b2; padding: 10px 14px; font-size: 16px; }
.table { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 12px; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e7eb; max-width: 70ch; }
thead th { border-bottom: 2px solid #9aa5b1; vertical-align: bottom; }
tbody th { font-weight: 500; }
.figure { text-align: right; }
td.figure { white-space: nowrap; }
pre { background: #f5f7fa; padding: 10px 14px; white-space: pre-wrap; overflow-wrap: anywhere; }
figure { display: inline-block; vertical-align: top; margin: 8px 0; max-width: 100%; break-inside: avoid; }
figure > svg { max-width: 100%; height: auto; }
`;

function renderTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  const figures = figureColumns(header.length, rows);
  const cell = (tag: string, text: string, at: number) =>
    `<${tag}${figures[at] ? ' class="figure"' : ''}>${escapeText(text)}</${tag}>`;
  const head =
    header.length > 0 ? `<thead><tr>${header.map((text, at) => cell('th', text, at)).join('')}</tr></thead>` : '';
  const body = rows.map(
    (row) => `<tr>${row.map((text, at) => cell(at === 0 ? 'th' : 'td', text, at)).join('')}</tr>\n`,
  );
  return `<div class="table"><table>${head}<tbody>\n${body.join('')}</tbody></table></div>`;
}

/** One HTML document with no script, which fetches nothing. The plotting libraries load only now. */
export async function renderPage(title: string, blocks: readonly Block[]): Promise<string> {
  const { renderSvg } = await import('./chart.js');
  const body = blocks.map((block) => {
    switch (block.kind) {
      case 'heading':
        return `<h2>${escapeText(block.text)}</h2>`;
      case 'paragraph':
        return `<p>${escapeText(block.text)}</p>`;
      case 'verdict':
        return `<p class="verdict">${escapeText(block.text)}</p>`;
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
${body.join('\n')}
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
