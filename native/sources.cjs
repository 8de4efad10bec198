// The one list of sources: every .cc file below this folder. Run as a program, it prints them for CMake,
// relative to the working directory.
const { readdirSync } = require('node:fs');
const { join, relative } = require('node:path');

const sources = readdirSync(__dirname, { recursive: true, encoding: 'utf8' })
  .filter((path) => path.endsWith('.cc') && !path.startsWith('build/'))
  .sort();

module.exports = sources.map((path) => `native/${path}`);
if (require.main === module) console.log(sources.map((path) => relative('.', join(__dirname, path))).join(' '));
