import { diagnose } from '../doctor/index.js';
import { formatDiagnosis } from '../report/diagnosis.js';
import { type Command, OUTPUT_FORMAT } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';

export const command: Command = {
  usage: '[TARGET] [OPTIONS]',
  description: [
    'Lists the drives, and tries each engine and policy on TARGET with one read. For each that fails it gives the',
    'cause and the cure. It changes nothing. The exit status is 1 if TARGET cannot be read at all.',
  ].join('\n'),
  options: { 'output-format': OUTPUT_FORMAT },

  async run(args) {
    const json = args.wantsJson();
    const targets = args.operands(1);
    await guardFiles(args, { targets });
    const diagnosis = await diagnose(targets.at(0));
    process.stdout.write(json ? `${JSON.stringify(diagnosis, null, 2)}\n` : formatDiagnosis(diagnosis));
    return diagnosis.policies.some((policy) => policy.works) ? 0 : 1;
  },
};
