// A clone's commands take minutes, and `.ci/run` runs most of them, so this checks only that they exist.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/child.js';
import { PAGES, textOf } from './pages.js';

const named = (pattern) => PAGES.flatMap((page) => [...textOf(page).matchAll(pattern)].map(([, name]) => name));

test('each npm script that a page names exists', () => {
  const { scripts } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const names = named(/npm run ([\w:-]+)/g);
  expect(names).toContain('lint');
  expect(names.filter((name) => !(name in scripts))).toEqual([]);
});

test('each benchmark that a page names exists', () => {
  const names = named(/--suite=([a-z][\w-]*)/g);
  expect(names).toContain('streams');
  expect(names.filter((name) => !existsSync(join(ROOT, `bench/suites/${name}.ts`)))).toEqual([]);
});
