import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

export const hasFio = spawnSync('fio', ['--version']).status === 0;

/** A new directory with the job file a.fio, of which each word is a line. */
export function withJobFile(words) {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, 'a.fio'), words.trim().split(/\s+/).join('\n'));
  return cwd;
}

export function qpair(cwd, line, options) {
  return runCli(line.trim().split(/\s+/), { cwd, ...options });
}

/** Takes apart the output of one report in several formats. */
export function formatsOf(stdout) {
  const [, before, json, text] = /^(.*?)^(\{\n.*?^\}\n)(.*)/ms.exec(stdout);
  const lines = before.split('\n').slice(0, -1);
  const isTerse = (line) => /^\d?;/.test(line);
  return {
    header: lines.filter((line) => !isTerse(line)),
    terse: lines.filter(isTerse).map((line) => line.split(';')),
    document: JSON.parse(json),
    text,
  };
}
