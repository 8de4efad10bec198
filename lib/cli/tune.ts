import { invalid } from '../base/errors.js';
import type { Arguments } from '../base/input/arguments.js';
import { integer, number } from '../base/input/check.js';
import { MAX_DEPTH } from '../base/request.js';
import { parseDuration, parseSize, whole } from '../base/units.js';
import { tune } from '../studies/tune/index.js';
import { tuningDocument, tuningReport } from '../studies/tune/view.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';
import { publish } from './shared/publish.js';
import { interruptible } from './shared/signals.js';

const DEFAULTS = { iodepth: '256', bs: '4k', runtime: '200ms' };
const MAX_BLOCK_BYTES = 2 ** 20;

function readPlan(args: Arguments) {
  const [target] = args.operands(1);
  if (target === undefined)
    throw invalid('tune needs a target', 'name a drive or a file, as in qpair tune /dev/nvme0n1');
  const text = (name: keyof typeof DEFAULTS) => args.value(name) ?? DEFAULTS[name];
  return {
    target,
    depth: whole(4, MAX_DEPTH)(text('iodepth'), '--iodepth'),
    blockBytes: integer(512, MAX_BLOCK_BYTES)(parseSize(text('bs'), '--bs'), '--bs'),
    runtimeNs: number(0.01, 10)(parseDuration(text('runtime'), '--runtime', 's') / 1e9, '--runtime, in seconds,') * 1e9,
  };
}

async function run(args: Arguments): Promise<number> {
  args.wantsJson();
  const plan = readPlan(args);
  await guardFiles(args, { targets: [plan.target] });

  return interruptible(async (signal) => {
    if (process.stderr.isTTY) process.stderr.write('qpair: measuring the gaps, then each threshold\n');
    const tuning = await tune({ ...plan, signal }).catch((error) => {
      if (!signal.aborted) throw error;
    });
    if (tuning === undefined) return 1;
    const json = JSON.stringify(tuningDocument(tuning), null, 2);
    await publish(args, { title: 'qpair tune', json, report: tuningReport(tuning) });
    return 0;
  });
}

export const command: Subcommand = {
  usage: 'TARGET [OPTIONS]',
  description:
    'Picks the settings of the adaptive and cinterrupts policies: Δ from the gaps between completions, and the\n' +
    'threshold from where throughput levels off. It only reads, for about 10 seconds.\n' +
    'On a busy machine, or in a tie, it says that it cannot tell, and gives the defaults.',
  options: {
    iodepth: { value: 'N', help: `reads in flight; thresholds up to half of it are tried (${DEFAULTS.iodepth})` },
    bs: { value: 'SIZE', help: `the size of each read (${DEFAULTS.bs})` },
    runtime: { value: 'TIME', help: `the length of each measurement (${DEFAULTS.runtime})` },
    html: { value: 'FILE', file: 'output', help: 'plot the gaps and the thresholds on a page' },
    'output-format': OUTPUT_FORMAT,
  },
  run,
};
