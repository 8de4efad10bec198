import { PREFIXES } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { readRequest } from '../../workload/jobs/command-line.js';
import { BENCH_CONVENTIONS, type Conventions } from '../../workload/jobs/conventions.js';
import { JOB_FLAGS } from '../../workload/jobs/flags.js';
import { type Job, modifies } from '../../workload/jobs/job.js';
import type { Subcommand } from '../shared/command.js';
import { planResults, RESULT_OPTIONS } from '../shared/results.js';
import type { OwnSyntax } from '../syntax.js';
import { answerOf, commandLinesOf, FRONT_END_OPTIONS } from './front-end.js';
import { measureAndReport } from './measure.js';
import { OUTPUT_OPTIONS, readOutput } from './output.js';
import { permitOf } from './permit.js';
import { guardRun, withoutUnsavableStates } from './run-files.js';
import { parseWords } from './words.js';

const OPTIONS: OptionSpecs = {
  ...JOB_FLAGS,
  'allow-destroy': { help: 'let a job write to a drive, destroying its data; or name it in QPAIR_ALLOW_DESTROY' },
  readonly: { help: 'refuse any job that writes, and make or fill no file but a scratch file' },
  'null-blk': { help: 'measure a disposable null_blk device' },
  'drive-coalescing': { value: 'N,TIME', help: "set the NVMe drive's own interrupt coalescing for the run, or off" },
  section: { value: 'NAME', help: 'run only this section of the job file; may repeat' },
  'parse-only': { help: 'check the options and job files, and stop' },
  ...FRONT_END_OPTIONS,
  ...OUTPUT_OPTIONS,
  ...RESULT_OPTIONS,
};

function checkJobs(args: Arguments, jobs: readonly Job[]): void {
  const writer = args.flag('readonly') ? jobs.find(modifies) : undefined;
  if (writer !== undefined)
    throw invalid(`job ${show(writer.name)} writes, and --readonly forbids it`, 'leave one out');
  const warned = args.flag('warnings-fatal') ? jobs.find(({ warnings }) => warnings.length > 0) : undefined;
  if (warned !== undefined) {
    throw invalid(`job ${show(warned.name)}: ${warned.warnings[0]}`, 'mend that, or leave out --warnings-fatal');
  }
}

async function run(args: Arguments, conventions: Conventions): Promise<number> {
  const answer = answerOf(args);
  if (answer !== undefined) {
    process.stdout.write(answer);
    return 0;
  }
  const output = readOutput(args);
  const asked = readRequest(args, conventions);
  checkJobs(args, asked.jobs);
  const request = withoutUnsavableStates(asked, args.value('aux-path'));
  const runs = !args.flag('parse-only') && !args.flag('showcmd');
  await guardRun(args, request, runs);
  const plan = planResults(args);
  plan.checkJobs(request.jobs.map(({ name }) => name));
  if (args.flag('showcmd'))
    process.stdout.write(commandLinesOf(request, conventions.takesTargets ? 'qpair bench' : 'fio'));
  if (!runs) return 0;

  const allowDestroy = args.flag('allow-destroy') || args.flag('null-blk') || (await permitOf());
  return measureAndReport(args, { request, conventions, output, plan, allowDestroy });
}

/** All of a command that runs jobs, but for its help. */
export function runnerWith(conventions: Conventions): Pick<Subcommand, 'options' | 'run'> & OwnSyntax {
  return {
    options: OPTIONS,
    wrongCallStatus: conventions.wrongCallStatus,
    parse: (words) => parseWords(words, OPTIONS, conventions),
    run: (args) => run(args, conventions),
  };
}

export const command = {
  usage: '[TARGET] [JOB.fio…] [OPTIONS]',
  description: `Measures a file, a drive or another target (${PREFIXES}), or else a scratch file.
With no workload options it runs a short suite of reads. Workload options have fio's names, meanings and defaults.`,
  ...runnerWith(BENCH_CONVENTIONS),
};
