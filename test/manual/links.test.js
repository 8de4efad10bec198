import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/child.js';
import { PAGES, proseOf, SHIPPED_PAGES } from './pages.js';

/** The anchors that GitHub and npm give to a page's headings. */
function anchorsOf(page) {
  return [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
}

const links = PAGES.flatMap((page) =>
  [...proseOf(page).matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]*))?\)/g)].map(([text, path, anchor]) => ({
    page,
    file: path ? join(dirname(page), path) : page,
    anchor,
    text: `${page}: ${text}`,
  })),
);
const texts = (some) => some.map(({ text }) => text);

test('each link leads to a file, and to a heading in it', () => {
  expect(texts(links.filter(({ file }) => !existsSync(join(ROOT, file))))).toEqual([]);
  expect(texts(links.filter(({ file, anchor }) => anchor && !anchorsOf(file).includes(anchor)))).toEqual([]);
});

test('the pages of an installed package link only to what it has', () => {
  const isShipped = (file) => file === 'README.md' || file.startsWith('docs/');
  expect(texts(links.filter(({ page, file }) => isShipped(page) && !isShipped(file)))).toEqual([]);
});

test('the README leads to every page of the manual', () => {
  const linked = links.filter(({ page }) => page === 'README.md').map(({ file }) => file);
  expect(SHIPPED_PAGES.filter((page) => !linked.includes(page))).toEqual(['README.md']);
});
