// The add-on's sources as one translation unit, for the builds and checks of a clone.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative } from 'node:path';
import { ROOT } from './run.js';

const require = createRequire(import.meta.url);
/** @type {string[]} */
export const SOURCES = require('../native/sources.cjs');
/** @type {(textOf: (path: string) => string) => string} */
export const unitySource = require('../native/unity.cjs');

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
