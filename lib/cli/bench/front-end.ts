// The options of fio's front end that ask about the program or a job file, or that tune only fio itself.

import { invalid, show } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { packageVersion } from '../../base/version.js';
import { fioVersion } from '../../report/saved/fio-json.js';
import type { BenchRequest } from '../../workload/jobs/command-line.js';
import { KERNEL_OPTIONS } from '../../workload/jobs/fields/kernel.js';
import { ENGINES, QUEUE_OPTIONS } from '../../workload/jobs/fields/queue.js';
import { FIO_SWITCHES } from '../../workload/jobs/language/fio-names.js';
import { JOB_OPTIONS } from '../../workload/jobs/options.js';
import { knownName, type Section } from '../../workload/jobs/settings.js';

export const FRONT_END_OPTIONS: OptionSpecs = {
  version: { help: 'print the version, as the JSON gives it' },
  help: { help: '' },
  cmdhelp: { help: "list a job's options, or describe the one after =" },
  enghelp: { help: 'list the engines, or the options of the one after =' },
  showcmd: { help: 'print each job file as a command line, and stop' },
  'warnings-fatal': { help: 'refuse a job whose options draw a warning' },
  'aux-path': { value: 'DIR', help: '' },
  'max-jobs': { value: 'N', help: '' },
  'alloc-size': { value: 'KB', help: '' },
  debug: { value: 'TYPE', help: '' },
};

const lines = (items: readonly string[]) => items.map((item) => `${item}\n`).join('');
const helpOf = (name: string) => JOB_OPTIONS[name].help || 'accepted, for jobs that were written for fio';
const summaries = (names: readonly string[]) => lines(names.map((name) => `${name.padEnd(24)}: ${helpOf(name)}`));

function optionHelp(spelling: string | undefined): string {
  if (spelling === undefined || spelling === 'all') return summaries(Object.keys(JOB_OPTIONS));
  const name = knownName(spelling);
  const { aliases = [], value = '0 or 1' } = JOB_OPTIONS[name];
  const rows = [[name, helpOf(name)], ...aliases.map((alias) => ['alias', alias]), ['value', value]];
  return lines(rows.map(([left, right]) => `${left.padStart(20)}: ${right}`));
}

/** The subject is `ENGINE` or `ENGINE,OPTION`. */
function engineHelp(subject: string | undefined): string {
  if (!subject) return lines(['Available IO engines:', ...ENGINES.map((engine) => `\t${engine}`)]);
  const [engine, option] = subject.split(',');
  if (!ENGINES.includes(engine)) {
    throw invalid(`--enghelp is ${show(engine)}, an engine that qpair lacks`, `use one of ${ENGINES.join(', ')}`);
  }
  return option ? optionHelp(option) : summaries(Object.keys({ ...QUEUE_OPTIONS, ...KERNEL_OPTIONS }));
}

/** The answer to the first option that asks about the program, if there is one. */
export function answerOf(args: Arguments): string | undefined {
  for (const { name, value } of args.options) {
    if (name === 'cmdhelp') return optionHelp(value);
    if (name === 'enghelp') return engineHelp(value);
    if (name === 'version') return `${fioVersion(packageVersion())}\n`;
  }
  return undefined;
}

function quoted(text: string): string {
  return /^[\w%+,./:=@-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

function wordsOf({ name, settings }: Section, isFirst: boolean): string[] {
  // In a job file these two apply to their whole section, and on a command line only to what follows them.
  const early = settings.filter((given) => given.name === 'kb_base' || given.name === 'directory');
  // On a command line, a second name would start another job.
  const renamed = name === undefined ? undefined : settings.findLast((given) => given.name === 'name');
  const options = [...new Set([...early, ...settings])]
    .filter((given) => given.name !== 'name')
    .map((given) => (given.value === '' ? bareWord(given.name) : `--${given.name}=${quoted(given.value)}`));
  return name === undefined && isFirst ? options : [`--name=${quoted(renamed?.value ?? name ?? 'global')}`, ...options];
}

function bareWord(name: string): string {
  const takesNextWord = JOB_OPTIONS[name].value !== undefined || name.endsWith('_log');
  return takesNextWord ? `--${name}=` : `--${name}${FIO_SWITCHES.has(name) ? '' : '=1'}`;
}

/** Each job file as a command line. */
export function commandLinesOf({ fileSections }: BenchRequest, program: string): string {
  const wordsOfFile = (sections: readonly Section[]) => sections.flatMap((section, at) => wordsOf(section, at === 0));
  return lines(fileSections.map((sections) => [program, ...wordsOfFile(sections)].join(' ')));
}
