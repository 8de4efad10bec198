// The manual's pages, and the examples in them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/child.js';

/** The pages that an installed package has. */
export const SHIPPED_PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const PAGES = [...SHIPPED_PAGES, 'CONTRIBUTING.md', 'examples/kv-store/README.md'];

const BLOCK = /^(?:<!-- example: ([^\n]*) -->\n)?```(\w*)\n(.*?)^```/gms;
const MARK = /^(file \S+|server|guest|not run, since .+)$/;

export function textOf(page) {
  return readFileSync(join(ROOT, page), 'utf8');
}

export function proseOf(page) {
  return textOf(page).replace(BLOCK, '');
}

/** A page's programs, commands and files, in order. docs/testing.md says what each `mark` means. */
export function examplesOf(page) {
  const blocks = [...textOf(page).matchAll(BLOCK)].map(([, mark = '', language, text]) => ({ mark, language, text }));
  const unknown = blocks.find(({ mark }) => mark && !MARK.test(mark));
  if (unknown) throw new Error(`${page} marks an example "${unknown.mark}", which docs/testing.md does not list`);
  return blocks.filter(({ mark, language, text }) => mark || language === 'js' || (language === 'sh' && !isNpm(text)));
}

/** `.ci/run` runs the installs and the clone's scripts, and commands.test.js checks their names. */
function isNpm(text) {
  return commandsOf(text).every((command) => /^(\w+=\S+ )*npm /.test(command));
}

/** The commands of a shell block, without their comments. */
export function commandsOf(text) {
  return text
    .replaceAll('\\\n', '')
    .split('\n')
    .map((line) => line.replace(/(^|\s+)#.*/, ''))
    .filter(Boolean);
}
