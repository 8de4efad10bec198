// fio takes the word after most of its flags for their value. qpair also lets a flag stand alone before a target, so it
// must tell the two apart, or a value would become the name of a file to write.
import { invalid, show } from '../base/errors.js';
import { statusOf } from '../workload/identity.js';
import { isJobFile } from '../workload/job-file.js';
import { FIXED_OPTIONS, JOB_OPTIONS } from '../workload/options.js';
import { hasScheme } from '../workload/values.js';
import type { Arguments, Command, OptionSpec } from './command.js';

const LOG_OPTIONS = ['write_lat_log', 'write_bw_log', 'write_iops_log'];

/** The flags that also take one of some words, with those that fio lists. */
const CHOICES: Readonly<Record<string, readonly string[]>> = {
  sync: ['none', 'sync', 'dsync'],
  fadvise_hint: ['random', 'sequential'],
};

function isOperand(word: string): boolean {
  return hasScheme(word) || statusOf(word) !== undefined || isJobFile(word);
}

function takesOf(name: string): OptionSpec['takes'] {
  if (LOG_OPTIONS.includes(name)) return (word) => !isOperand(word);
  // A plain word that names nothing is more likely a misspelt choice than a new file.
  if (Object.hasOwn(CHOICES, name)) {
    return (word) => CHOICES[name].includes(word) || (/^[a-z_]+$/i.test(word) && !isOperand(word));
  }
  // Alone, a flag means 1, which these refuse.
  if (Object.hasOwn(FIXED_OPTIONS, name) && !FIXED_OPTIONS[name].includes('1')) return () => true;
  return undefined;
}

/** The options of a job, as the command line takes them. */
export const JOB_FLAGS: Command['options'] = Object.fromEntries(
  Object.entries(JOB_OPTIONS).map(([name, spec]) => [name, { ...spec, takes: takesOf(name) }]),
);

/** Refuses to write to a file that fio would have taken for the prefix of a log. */
export function checkLogPrefixes(args: Arguments, written: readonly string[]): void {
  for (const { name, operandAfter: word } of args.options) {
    if (word === undefined || !LOG_OPTIONS.includes(name) || !written.includes(word)) continue;
    if (statusOf(word)?.isFile() !== true) continue;
    throw invalid(
      `${show(word)} may be the prefix of --${name}, or a file to overwrite; write --${name}=${word}, or name the target first`,
    );
  }
}
