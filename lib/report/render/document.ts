import { formatTable, printable } from './table.js';

/** What an axis holds, which decides how its ticks read: `'ns'` as 20 µs, `'bytes'` as 4 MiB, `'share'` as 25%. */
export type Unit = 'ns' | 'count' | 'bytes' | 'share' | 'plain';

export interface Axis {
  readonly label: string;
  readonly unit: Unit;
  /** A logarithmic axis drops what is not positive. A linear one includes 0, unless `domain` says otherwise. */
  readonly log?: boolean;
  readonly domain?: readonly [number, number];
  /** Where the ticks go and what they say, in place of the automatic ones. */
  readonly ticks?: readonly (readonly [number, string])[];
}

export type Point = readonly [x: number, y: number];

export interface ChartSeries {
  readonly name: string;
  readonly points: readonly Point[];
  /** `'line'` by default. `'marked'` is a line with a dot at each point. */
  readonly style?: 'line' | 'marked' | 'dashed' | 'dots';
}

/** A tinted area behind a chart's lines. With no `y` it is grey and has the chart's whole height; with one it is green. */
export interface Shade {
  readonly x: readonly [from: number, to: number];
  readonly y?: readonly [from: number, to: number];
}

/** Lines, dots or both. A series of very many points is thinned, keeping its peaks and dips. */
export interface Chart {
  readonly kind: 'chart';
  readonly title: string;
  readonly x: Axis;
  readonly y: Axis;
  readonly series: readonly ChartSeries[];
  /** Marks and names the median of each series in the plot, and draws its points faintly. */
  readonly labelled?: boolean;
  /** Labelled lines across the chart, each at one x or one y. */
  readonly rules?: readonly { readonly x?: number; readonly y?: number; readonly label: string }[];
  readonly shades?: readonly Shade[];
}

/** Horizontal bars, each a stack of the same named parts. */
export interface Bars {
  readonly kind: 'bars';
  readonly title: string;
  readonly x: Axis;
  readonly parts: readonly string[];
  readonly bars: readonly { readonly name: string; readonly values: readonly number[] }[];
}

type Rows = readonly (readonly string[])[];

export interface Table {
  readonly kind: 'table';
  readonly header: readonly string[];
  readonly rows: Rows;
  /** One more column for a terminal, which has no charts: a bar for each row, whose length is from 0 to 1. */
  readonly plot?: { readonly label: string; readonly shares: readonly number[] };
}

/** One piece of a report, for a page or a terminal. Every string in it is plain text. */
export type Block =
  | { readonly kind: 'heading' | 'paragraph' | 'verdict' | 'warning' | 'code'; readonly text: string }
  | Table
  | Chart
  | Bars;

export const heading = (text: string): Block => ({ kind: 'heading', text });
export const paragraph = (text: string): Block => ({ kind: 'paragraph', text });
/** The answer that the reader came for. */
export const verdict = (text: string): Block => ({ kind: 'verdict', text });
/** A reason to doubt the answer. */
export const warning = (text: string): Block => ({ kind: 'warning', text: `Warning: ${text}` });
export const code = (text: string): Block => ({ kind: 'code', text });
/** With an empty `header` it is a list of facts, each a name and a value. */
export const table = (header: readonly string[], rows: Rows): Table => ({ kind: 'table', header, rows });
export const chart = (spec: Omit<Chart, 'kind'>): Chart => ({ kind: 'chart', ...spec });
export const bars = (spec: Omit<Bars, 'kind'>): Bars => ({ kind: 'bars', ...spec });

/** What a command found. */
export interface Report {
  /** The verdicts, and then the warnings. */
  readonly answer: readonly Block[];
  readonly details: readonly Block[];
}

/** A page is read from its top, so it starts with the answer. */
export const forPage = ({ answer, details }: Report): Block[] => [...answer, ...details];
/** A terminal shows the end of what was printed, so the answer comes last there. */
export const forTerminal = ({ answer, details }: Report): Block[] => [...details, heading('Verdict'), ...answer];

/** `a`, `b` and `c` as `a, b and c`. */
export function formatList(names: readonly string[]): string {
  return new Intl.ListFormat('en-GB').format(names);
}

/** A latency in ns, and how many requests had it, or what share of them. */
export type Bin = readonly [latencyNs: number, weight: number];

/** The share of requests that took at most each latency, on a logarithmic scale. Bins may come in any order. */
export function distribution(title: string, sets: readonly { name: string; bins: readonly Bin[] }[]): Chart {
  const series = sets.map(({ name, bins }) => {
    const sorted = bins.filter(([, weight]) => weight > 0).sort((a, b) => a[0] - b[0]);
    const total = sorted.reduce((sum, [, weight]) => sum + weight, 0);
    const points: Point[] = sorted.length > 0 ? [[Math.max(1, sorted[0][0]), 0]] : [];
    let seen = 0;
    for (const [latencyNs, weight] of sorted) {
      seen += weight;
      points.push([Math.max(1, latencyNs), seen / total]);
    }
    return { name, points };
  });
  const x: Axis = { label: 'latency', unit: 'ns', log: true };
  return chart({ title, x, y: { label: 'requests at or below', unit: 'share', domain: [0, 1] }, series });
}

/** `0.256` as `25.6%`. */
export function formatShare(share: number): string {
  const percent = share * 100;
  return `${Math.abs(percent) >= 100 ? Math.round(percent) : Number(percent.toFixed(1))}%`;
}

const COLUMNS = 100;
const BAR_COLUMNS = 24;

function wrap(text: string): string {
  const lines = [''];
  for (const word of printable(text).split(' ')) {
    const line = lines[lines.length - 1];
    if (line !== '' && line.length + word.length >= COLUMNS) lines.push(word);
    else lines[lines.length - 1] = line === '' ? word : `${line} ${word}`;
  }
  return `${lines.join('\n')}\n`;
}

function tableText({ header, rows, plot }: Table): string {
  if (plot === undefined) return formatTable(header, rows, '  ');
  const bar = (share: number) => '█'.repeat(Math.round(Math.min(1, share) * BAR_COLUMNS) || 0).padEnd(BAR_COLUMNS, '·');
  return formatTable(
    [...header, plot.label],
    rows.map((row, at) => [...row, bar(plot.shares[at])]),
    '  ',
  );
}

/** The report for a terminal, which has no charts. */
export function renderText(blocks: readonly Block[]): string {
  const pieces = blocks.flatMap((block) => {
    switch (block.kind) {
      case 'heading':
        return `== ${printable(block.text)}\n`;
      case 'paragraph':
      case 'verdict':
      case 'warning':
        return wrap(block.text);
      case 'code':
        return `${block.text.replace(/^.*$/gm, (line) => `  ${printable(line)}`)}\n`;
      case 'table':
        return tableText(block);
      default:
        return [];
    }
  });
  return pieces.join('\n');
}
