import { execFileSync } from 'node:child_process';
import { parseHTML } from 'linkedom';
import { describe, expect, it } from 'vitest';
import { commandLine } from '#lib/report/facts.js';
import { scaleOf, thin } from '#lib/report/render/axis.js';
import {
  bars,
  chart,
  code,
  distribution,
  heading,
  paragraph,
  renderText,
  table,
  warning,
} from '#lib/report/render/document.js';
import { placeLabels } from '#lib/report/render/labels.js';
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
    ...[heading, paragraph, code, warning].map((make) => make(text)),
    table([text], [[text]]),
    chart({ title: text, x: axis, y: axis, series, labelled: true, rules: [{ x: 2, label: text }] }),
    bars({ title: text, x: axis, parts: [text], bars: [{ name: text, values: [1] }] }),
  ];
}

describe('a page', () => {
  it('has the same elements whatever its text holds', async () => {
    const parse = async (text) => parseHTML(await renderPage(text, blocksOf(text))).document;
    const tags = (document) => [...document.querySelectorAll('*')].map((element) => element.tagName);
    const page = await parse(MARKUP);
    expect(tags(page)).toEqual(tags(await parse('plain')));
    for (const tag of ['h1', 'h2', 'p', 'pre', 'th', 'svg text', '[aria-label=labels] text'])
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
    const text = (...given) => labels(...given).join(', ');
    expect(text({ unit: 'bytes' }, [1.1 * 2 ** 30])).toBe('0, 256 MiB, 512 MiB, 768 MiB, 1 GiB');
    expect(text({ unit: 'ns', log: true }, [1e4, 1e5])).toBe('10 µs, 20 µs, 50 µs, 100 µs');
    expect(text({ unit: 'ns', log: true, domain: [2.1e5, 1.7e6] }, [])).toBe('500 µs, 1 ms, 1.5 ms');
    expect(text({ unit: 'ns', domain: [1e6, 1.02e6] }, [])).toBe('1 ms, 1.01 ms, 1.02 ms');
    expect(labels({ unit: 'ns', log: true }, [2.05e5, 2.55e5])).toContain('230 µs');
  });

  it.each([
    ['a corner', [598, 248]],
    ['the middle', [300, 130]],
  ])('keeps the labels of twenty points in %s apart, and within its frame', (_, at) => {
    const frame = { left: 0, top: 0, right: 600, bottom: 250 };
    const boxes = placeLabels(Array(20).fill({ at, width: 80 }), [at], frame);
    const apart = (a, b) => a.right <= b.left || b.right <= a.left || a.bottom <= b.top || b.bottom <= a.top;
    expect(boxes.filter((a) => !boxes.every((b) => a === b || apart(a, b)))).toEqual([]);
    expect(boxes.filter(({ left, top, right, bottom }) => left < 0 || top < 0 || right > 600 || bottom > 250)).toEqual(
      [],
    );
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
