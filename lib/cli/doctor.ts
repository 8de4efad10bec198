import { isWrongCall, QpairError } from '../base/errors.js';
import { diagnose } from '../doctor/index.js';
import { formatDiagnosis } from '../report/diagnosis.js';
import { kindOf } from '../workload/plan/targets.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';

function namesNoFile(target: string): boolean {
  try {
    return kindOf(target) === 'missing';
  } catch (error) {
    return error instanceof QpairError && isWrongCall(error);
  }
}

export const command: Subcommand = {
  usage: '[TARGET] [OPTIONS]',
  description: [
    'Lists the drives, and tries each engine and policy on TARGET with one read. For each that fails it gives the',
    'cause and the cure. It changes nothing. The exit status is 1 if TARGET cannot be read, and 2 if it names no file.',
  ].join('\n'),
  options: { 'output-format': OUTPUT_FORMAT },

  async run(args) {
    const json = args.wantsJson();
    const targets = args.operands(1);
    await guardFiles(args, { targets });
    const diagnosis = await diagnose(targets.at(0));
    process.stdout.write(json ? `${JSON.stringify(diagnosis, null, 2)}\n` : formatDiagnosis(diagnosis));
    if (diagnosis.policies.some((policy) => policy.works)) return 0;
    return targets.some(namesNoFile) ? 2 : 1;
  },
};
