// Joins the add-on's sources into one translation unit, so that a tool parses each header only once.
import { SOURCES } from './addon.js';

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
