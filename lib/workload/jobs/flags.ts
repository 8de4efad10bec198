// fio takes the word after most of its flags for their value. qpair also lets a flag stand alone before a target, so it
// must tell the two apart, or a value would become the name of a file to write.

import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import type { Arguments, OptionSpec, OptionSpecs } from '../../base/input/arguments.js';
import { statusOf } from '../../base/os/file-identity.js';
import { LOG_PREFIX_OPTIONS } from './fields/logs.js';
import { allTargets } from './files.js';
import { type Job, modifies } from './job.js';
import { isJobFile } from './job-file.js';
import { FIXED_OPTIONS, JOB_OPTIONS, mainName } from './options.js';

/** The flags that accept a keyword as well as 0 or 1, each with the keywords that fio documents for it. */
const CHOICES: Readonly<Record<string, readonly string[]>> = {
  sync: ['none', 'sync', 'dsync'],
  fadvise_hint: ['random', 'sequential'],
};

const UNIT = '([kmgtp]i?b?|b|[mnuµ]?s(ec)?|min|[hd%])';
const QUANTITY = new RegExp(`^\\d+(\\.\\d+)?${UNIT}?$`, 'i');
const BARE_UNIT = new RegExp(`^${UNIT}$`, 'i');
const ANSWER = /^(y|n|none|(en|dis)abled?)$/i;

function isOperand(word: string): boolean {
  return hasScheme(word) || statusOf(word) !== undefined || isJobFile(word);
}

function takesOf(name: string): OptionSpec['takes'] {
  if (LOG_PREFIX_OPTIONS.includes(name)) return (word) => !isOperand(word);
  // A plain word that names nothing is more likely a misspelt choice than a new file.
  if (Object.hasOwn(CHOICES, name)) {
    return (word) => CHOICES[name].includes(word) || (/^[a-z_]+$/i.test(word) && !isOperand(word));
  }
  // A bare flag means 1, which this option does not accept, so the next word must be its value.
  if (Object.hasOwn(FIXED_OPTIONS, name) && !FIXED_OPTIONS[name].includes('1')) return () => true;
  return undefined;
}

/** The options of a job, as the command line takes them. */
export const JOB_FLAGS: OptionSpecs = Object.fromEntries(
  Object.entries(JOB_OPTIONS).map(([name, spec]) => [name, { ...spec, takes: takesOf(name) }]),
);

/** What an operand was probably meant to be, with the cure; undefined if it looks like a file's name. */
function findMistake(args: Arguments, word: string): Finding | undefined {
  // A word processor turns two hyphens into one long dash.
  const option = word.replace(/^[\u2010-\u2015\u2212]+/, '');
  const name = mainName(option);
  if (option !== word || /^[\w-]+=/.test(option) || (name !== undefined && JOB_OPTIONS[name].value === undefined)) {
    return { cause: 'an option', cure: `write --${option}` };
  }
  const before = args.options.find(({ operandAfter }) => operandAfter === word);
  const isValue = QUANTITY.test(word) || word.startsWith('=');
  if (before !== undefined && before.value === undefined && (isValue || ANSWER.test(word))) {
    return { cause: `a value for --${before.name}`, cure: 'give that flag alone, or as 0 or 1' };
  }
  if (before?.value !== undefined && /\d$/.test(before.value) && BARE_UNIT.test(word)) {
    return { cause: `the unit of --${before.name}`, cure: 'leave out the space before it' };
  }
  return isValue ? { cause: "an option's value", cure: 'write it as --name=value' } : undefined;
}

/** Refuses to make a file of an operand that looks like a part of an option. */
export function checkNewTarget(args: Arguments, word: string): void {
  const mistake = isOperand(word) ? undefined : findMistake(args, word);
  if (mistake === undefined) return;
  throw invalid(
    `${show(word)} names no file, and looks like ${mistake.cause}`,
    `${mistake.cure}, or write ./${word} to make such a file`,
  );
}

/**
 * Refuses to write to a file, or under a directory, that fio would have taken for the prefix of a log. `jobs` are those
 * that use no scratch file.
 */
export function checkLogPrefixes(args: Arguments, jobs: readonly Job[]): void {
  for (const { name, value, operandAfter: word } of args.options) {
    if (word === undefined || value !== undefined || !LOG_PREFIX_OPTIONS.includes(name)) continue;
    const status = statusOf(word);
    // Even a read job fills an empty file.
    const writers = status?.isFile() && status.size === 0n ? jobs : jobs.filter(modifies);
    const isOverwritten = status?.isFile() && allTargets(writers).includes(word);
    if (!isOverwritten && !(status?.isDirectory() && writers.length > 0)) continue;
    const target = isOverwritten ? 'a file to overwrite' : 'the directory to write in';
    throw invalid(
      `${show(word)} may be the prefix of --${name}, or ${target}`,
      `write --${name}=${word}, or name the target first`,
    );
  }
}
