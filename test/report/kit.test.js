import { execFileSync } from 'node:child_process';
import { parseHTML } from 'linkedom';
import { describe, expect, it } from 'vitest';
import { commandLine } from '#lib/report/facts.js';
import { scaleOf, thin } from '#lib/report/render/axis.js';
import { bars, chart, code, distribution, heading, paragraph, renderText, table } from '#lib/report/render/document.js';
import { renderPage } from '#lib/report/render/page.js';
import { formatTable } from '#lib/report/render/table.js';

const MARKUP = '</text><script>a()</script>&amp;"';

function blocksOf(text) {
  const axis = { label: text, unit: 'count' };
  const series = [
    {
      name: text,
      points: [
        [1, 2],
        [3, 4],
      ],
    },
  ];
  return [
    ...[heading, paragraph, code].map((make) => make(text)),
    table([text], [[text]]),
    chart({ title: text, x: axis, y: axis, series, rules: [{ x: 2, label: text }] }),
    bars({ title: text, x: axis, parts: [text], bars: [{ name: text, values: [1] }] }),
  ];
}

describe('a page', () => {
  it('has the same elements whatever its text holds', async () => {
    const parse = async (text) => parseHTML(await renderPage(text, blocksOf(text))).document;
    const tags = (document) => [...document.querySelectorAll('*')].map((element) => element.tagName);
    const page = await parse(MARKUP);
    expect(tags(page)).toEqual(tags(await parse('plain')));
    for (const tag of ['h1', 'h2', 'p', 'pre', 'th', 'svg text'])
      expect(page.querySelector(tag).textContent).toBe(MARKUP);
  });

  it('refers to nothing outside itself', async () => {
    const page = await renderPage('a', blocksOf('a'));
    expect(page).not.toMatch(/<script|<link|src=|href=|@import|url\((?!#)/);
  });

  it('draws no data, zeros and infinities without a broken coordinate', async () => {
    const axis = { label: 'a', unit: 'ns', log: true };
    const odd = [
      {
        name: 'a',
        points: [
          [0, 0],
          [Infinity, 1],
          [Number.NaN, 1],
          [5, 5],
        ],
      },
    ];
    const page = await renderPage('a', [distribution('a', []), chart({ title: 'a', x: axis, y: axis, series: odd })]);
    expect(page.match(/<figure>/g)).toHaveLength(2);
    expect(page).not.toMatch(/NaN|Infinity/);
  });
});

describe('a chart', () => {
  it('keeps a lone spike and a lone dip when a long series is thinned', () => {
    const points = Array.from({ length: 100_000 }, (_, x) => [x, { 777: 9, 55555: 0 }[x] ?? 1]);
    const kept = thin(points, 100);
    expect(kept.length).toBeLessThanOrEqual(100);
    expect(kept.filter(([, y]) => y !== 1)).toEqual([
      [777, 9],
      [55555, 0],
    ]);
  });

  it('puts ticks at round values of the unit shown', () => {
    const labels = (axis, values) => scaleOf(axis, values).ticks.map(scaleOf(axis, values).tickFormat);
    expect(labels({ unit: 'bytes' }, [3 * 2 ** 20])).toContain('2 MiB');
    expect(labels({ unit: 'ns', log: true }, [1e4, 1e5])).toEqual([
      '10 µs',
      '15 µs',
      '20 µs',
      '30 µs',
      '40 µs',
      '50 µs',
      '70 µs',
      '100 µs',
    ]);
    expect(labels({ unit: 'ns', log: true }, [2.05e5, 2.55e5])).toContain('230 µs');
  });

  it('accumulates a distribution from bins in any order', () => {
    const { series } = distribution('a', [
      {
        name: 'a',
        bins: [
          [300, 1],
          [100, 3],
        ],
      },
    ]);
    expect(series[0].points).toEqual([
      [100, 0],
      [100, 0.75],
      [300, 1],
    ]);
  });
});

describe('text', () => {
  it('aligns figures to the right and words to the left', () => {
    const rows = [
      ['poll', '5 µs', 'ring'],
      ['interrupt', '120 µs', 'no'],
    ];
    expect(formatTable(['policy', 'mean', 'polls'], rows)).toBe(
      'policy       mean  polls\npoll         5 µs  ring\ninterrupt  120 µs  no\n',
    );
  });

  it("passes on none of a name's escape sequences", () => {
    expect(renderText(blocksOf('a\x1b[2Jb'))).not.toContain('\x1b');
  });

  it('gives a command that a shell reads back as the same words', () => {
    const words = ['--name=a b', "it's", '$HOME', '*', '', '--bs=4k'];
    const printed = execFileSync('sh', ['-c', `qpair() { printf '%s\\n' "$@"; }; ${commandLine(words)}`]);
    expect(printed.toString()).toBe(`${words.join('\n')}\n`);
  });
});
