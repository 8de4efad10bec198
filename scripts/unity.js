// Joins the add-on's sources into one translation unit, so that a tool parses each header only once.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { ROOT } from './run.js';

/** @type {string[]} */
export const SOURCES = createRequire(import.meta.url)('../native/sources.cjs');

/** The names that each file of native/binding has in its anonymous namespace. */
const REPEATED_NAMES = ['kPart', 'Export'];

/** @param {(path: string) => string} textOf What stands for a source: its text, or a line that includes it. */
export function unitySource(textOf) {
  const lines = SOURCES.flatMap((source, index) => [
    ...REPEATED_NAMES.map((name) => `#define ${name} ${name}${index}`),
    textOf(source),
    ...REPEATED_NAMES.map((name) => `#undef ${name}`),
  ]);
  return `${lines.join('\n')}\n`;
}

/**
 * Writes a file that includes every source. One that is up to date is left alone, or a build would compile it again.
 * @param {string} path From the project's root.
 */
export function writeUnity(path) {
  const file = join(ROOT, path);
  const text = unitySource((source) => `#include "${relative(dirname(path), source)}"`);
  if (existsSync(file) && readFileSync(file, 'utf8') === text) return;
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, text);
}
