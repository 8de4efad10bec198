import { median } from '../../base/statistics.js';
import { FORMATS, fits, fractionOf, type Scale, scaleOf, thin } from './axis.js';
import type { Bars, Chart, ChartSeries, Point, Shade } from './document.js';
import { escapeText } from './escape.js';
import { type Box, placeLabels } from './labels.js';
import * as Plot from './plot.bundle.js';
import { printable } from './table.js';

const WIDTH = 640;
const HEIGHT = 300;
/** The part of a chart that holds its points. */
const FRAME: Box = { left: 68, top: 28, right: WIDTH - 28, bottom: HEIGHT - 42 };
const MAX_POINTS = 2000;
const FONT = 'system-ui, sans-serif';
const INK = '#1f2933';
/** A generous guess, as there is no browser here to measure text. */
const CHARACTER_WIDTH = 6.8;
const BOLD_CHARACTER_WIDTH = 8.4;
const LEGEND_ROW = 18;
/** Okabe and Ito's colours, which colour-blind readers can tell apart, and three more. */
const COLORS = '#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #444444 #7b3294 #8c6d31 #99aa22'.split(' ');

const colorOf = (index: number): string => COLORS[index % COLORS.length];

function shorten(text: string, length: number): string {
  const characters = [...printable(text)];
  if (characters.length <= length) return characters.join('');
  return `${characters.slice(0, length / 2 - 1).join('')}…${characters.slice(-length / 2).join('')}`;
}

function draw(options: Plot.PlotOptions): { svg: string; height: number } {
  const { document } = Plot.parseHTML('<html></html>');
  const style = { fontFamily: FONT, fontSize: '12px', color: INK };
  const margins = { marginRight: WIDTH - FRAME.right, marginBottom: HEIGHT - FRAME.bottom };
  const element = Plot.plot({ document, width: WIDTH, ...margins, style, ...options });
  // Plot's style sheet is meant for a chart placed directly in a page. Here it would resize the nested SVG.
  element.querySelector('style')?.remove();
  return { svg: element.outerHTML, height: Number(element.getAttribute('height')) };
}

function marksOf(series: ChartSeries, color: string, faint: boolean): Plot.Markish[] {
  const points = [...series.points];
  const { style = 'line' } = series;
  const marks: Plot.Markish[] = [];
  if (style !== 'dots') {
    const strokeDasharray = style === 'dashed' ? '5 4' : undefined;
    marks.push(Plot.line(points, { stroke: color, strokeWidth: 1.6, strokeDasharray, clip: true }));
  }
  if (style === 'dots' || style === 'marked' || points.length === 1) {
    const r = points.length > 100 ? 1.4 : style === 'dots' && !faint ? 4.5 : 3;
    marks.push(Plot.dot(points, { fill: color, fillOpacity: faint ? 0.35 : 0.8, r, clip: true }));
  }
  return marks;
}

function ruleMarks({ x, y, label }: NonNullable<Chart['rules']>[number], index: number): Plot.Markish[] {
  const line = { stroke: '#7b8794', strokeDasharray: '3 3' };
  const text = { text: () => shorten(label, 40), fill: INK, stroke: 'white', dx: 5 };
  if (x !== undefined) {
    const place = { x: (at: number) => at, frameAnchor: 'bottom', textAnchor: 'start', dy: -6 - 14 * index } as const;
    return [Plot.ruleX([x], line), Plot.text([x], { ...text, ...place })];
  }
  return [Plot.ruleY([y], line), Plot.text([y], { ...text, y: (at: number) => at, frameAnchor: 'left', dy: -8 })];
}

function shadeMark({ x: [x1, x2], y }: Shade, { domain }: Scale): Plot.Markish {
  const [y1, y2] = y ?? domain;
  const tint = y === undefined ? { fill: '#7b8794', fillOpacity: 0.12 } : { fill: colorOf(2), fillOpacity: 0.25 };
  return Plot.rect([{ x1, x2, y1, y2 }], { x1: 'x1', x2: 'x2', y1: 'y1', y2: 'y2', ...tint, clip: true });
}

/** A dot at the median of each series, with a line to its name. Plot cannot keep labels apart. */
function drawLabels(series: readonly ChartSeries[], xScale: Scale, yScale: Scale): string {
  const pixelsOf = ([x, y]: Point): Point => [
    Math.round(FRAME.left + fractionOf(xScale, x) * (FRAME.right - FRAME.left)),
    Math.round(FRAME.bottom - fractionOf(yScale, y) * (FRAME.bottom - FRAME.top)),
  ];
  const labels = series.flatMap(({ name, points }, index) => {
    if (points.length === 0) return [];
    const text = shorten(name, 36);
    const at = pixelsOf([median(points.map(([x]) => x)), median(points.map(([, y]) => y))]);
    return [{ text, at, width: Math.ceil(6 + BOLD_CHARACTER_WIDTH * text.length), color: colorOf(index) }];
  });
  const dots = series.flatMap(({ points }) => points.map(pixelsOf));
  const places = placeLabels(labels, dots, FRAME);
  const lines = labels.map(({ at, color }, index) => `<path d="M${at}L${places[index].joint}" stroke="${color}"/>`);
  const medians = labels.map(
    ({ at: [x, y], color }) => `<circle cx="${x}" cy="${y}" r="5" fill="${color}" stroke="white"/>`,
  );
  const names = labels.map(({ text, at, color }, index) => {
    const [x, y] = places[index].joint;
    const place = x > at[0] ? `x="${x + 3}"` : `x="${x - 3}" text-anchor="end"`;
    return `<text ${place} y="${y + 4}" fill="${color}">${escapeText(text)}</text>`;
  });
  return `${[...lines, ...medians].join('')}<g aria-label="labels" stroke="white" stroke-width="3" paint-order="stroke" font-weight="600">${names.join('')}</g>`;
}

function drawChart({ x, y, series, rules = [], shades = [], labelled = false }: Chart): ReturnType<typeof draw> {
  const drawn = series.map((one) => {
    const points = one.points.filter((point) => fits(x, point[0]) && fits(y, point[1]));
    return { ...one, points: thin(points, MAX_POINTS) };
  });
  const points = drawn.flatMap((one) => one.points);
  const xs = [...points.map((point) => point[0]), ...rules.flatMap((rule) => rule.x ?? [])];
  const ys = [...points.map((point) => point[1]), ...rules.flatMap((rule) => rule.y ?? [])];
  xs.push(...shades.flatMap((shade) => shade.x));
  ys.push(...shades.flatMap((shade) => shade.y ?? []));
  const [xScale, yScale] = [scaleOf(x, xs), scaleOf(y, ys)];
  const plot = draw({
    height: HEIGHT,
    marginLeft: FRAME.left,
    marginTop: FRAME.top,
    grid: true,
    x: xScale,
    y: yScale,
    marks: [
      // Given as `text`, as a logarithmic scale's own `tickFormat` leaves some ticks blank.
      Plot.axisX({ ticks: xScale.ticks, text: xScale.tickFormat, labelAnchor: 'center', labelArrow: 'none' }),
      Plot.axisY({ ticks: yScale.ticks, text: yScale.tickFormat, labelArrow: 'none' }),
      Plot.frame({ stroke: '#cbd2d9' }),
      shades.map((shade) => shadeMark(shade, yScale)),
      drawn.map((one, index) => marksOf(one, colorOf(index), labelled)),
      rules.map(ruleMarks),
    ],
  });
  return labelled ? { ...plot, svg: plot.svg + drawLabels(drawn, xScale, yScale) } : plot;
}

function drawBars({ x, bars }: Bars): ReturnType<typeof draw> {
  const pieces = bars.flatMap(({ values }, row) => {
    let end = 0;
    return values.map((value, part) => {
      const start = end;
      if (fits(x, value) && value > 0) end += value;
      return { row, start, end, color: colorOf(part) };
    });
  });
  const names = bars.map((bar) => shorten(bar.name, 36));
  const ends = pieces.map((piece) => piece.end);
  const totals = [...new Map(pieces.map((piece) => [piece.row, piece])).values()];
  const figureOf = ({ end }: { end: number }) => FORMATS[x.unit](end);
  return draw({
    height: 50 + 28 * bars.length,
    marginTop: 8,
    marginRight: 52,
    marginLeft: 16 + CHARACTER_WIDTH * Math.max(0, ...names.map((name) => name.length)),
    x: { ...scaleOf(x, ends), grid: true, labelAnchor: 'center', labelArrow: 'none' },
    y: { type: 'band', label: null, tickSize: 0, tickFormat: (row: number) => names[row] },
    color: { type: 'identity' },
    marks: [
      Plot.barX(pieces, { y: 'row', x1: 'start', x2: 'end', fill: 'color' }),
      Plot.text(totals, { y: 'row', x: 'end', text: figureOf, textAnchor: 'start', dx: 5 }),
    ],
  });
}

/** Plot's own legend is HTML, which a picture that stands alone cannot hold. */
function drawLegend(names: readonly string[], top: number): { svg: string; bottom: number } {
  let svg = '';
  let x = 8;
  let y = top;
  for (const [index, name] of names.entries()) {
    const label = shorten(name, 80);
    const width = 30 + CHARACTER_WIDTH * label.length;
    if (x > 8 && x + width > WIDTH) [x, y] = [8, y + LEGEND_ROW];
    svg += `<rect x="${x}" y="${y + 3}" width="11" height="11" rx="2" fill="${colorOf(index)}"/>`;
    svg += `<text x="${x + 16}" y="${y + 13}">${escapeText(label)}</text>`;
    x = Math.round(x + width);
  }
  return { svg, bottom: names.length > 0 ? y + LEGEND_ROW : top };
}

/** A chart with its title and legend, as one SVG that is valid alone and inside a page. */
export function renderSvg(spec: Chart | Bars): string {
  const plot = spec.kind === 'chart' ? drawChart(spec) : drawBars(spec);
  // The axis already names the only part of a plain bar.
  const names = spec.kind === 'chart' ? spec.series.map((one) => one.name) : spec.parts.length > 1 ? spec.parts : [];
  const legend = drawLegend(names, 28);
  const height = legend.bottom + plot.height + 4;
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="${escapeText(spec.title)}" width="${WIDTH}" ` +
    `height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="${FONT}" font-size="12" fill="${INK}">` +
    `<rect width="100%" height="100%" fill="white"/>` +
    `<text x="8" y="19" font-size="14" font-weight="600">${escapeText(shorten(spec.title, 80))}</text>` +
    `${legend.svg}<g transform="translate(0 ${legend.bottom})">${plot.svg}</g></svg>\n`
  );
}
