// Joins the add-on's sources into one translation unit, so that a tool parses each header only once. Run as a program by
// binding.gyp, it writes that unit into node-gyp's folder, and prints its path.
const { mkdirSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');
const sources = require('./sources.cjs');

/** The names that each file of native/binding has in its anonymous namespace. */
const REPEATED_NAMES = ['kPart', 'Export'];

/** @param {(path: string) => string} textOf What stands for a source: its text, or a line that includes it. */
function unitySource(textOf) {
  const lines = sources.flatMap((source, index) => [
    ...REPEATED_NAMES.map((name) => `#define ${name} ${name}${index}`),
    textOf(source),
    ...REPEATED_NAMES.map((name) => `#undef ${name}`),
  ]);
  return `${lines.join('\n')}\n`;
}

module.exports = unitySource;
if (require.main === module) {
  mkdirSync(join(__dirname, 'build'), { recursive: true });
  writeFileSync(
    join(__dirname, 'build/unity.cc'),
    unitySource((source) => `#include "../../${source}"`),
  );
  console.log('build/unity.cc');
}
