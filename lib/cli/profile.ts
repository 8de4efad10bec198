import { invalid, show } from '../base/errors.js';
import type { Arguments } from '../base/input/arguments.js';
import { parseDuration, parseSize } from '../base/units.js';
import { profile } from '../studies/profile/index.js';
import { profileReport } from '../studies/profile/view.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';
import { HTML } from './shared/results.js';
import { finishDrives, recordDrives, recordRun } from './shared/run-record.js';
import { interruptible } from './shared/signals.js';
import { mayInvalidate, publishRun, showStep, withTargets } from './shared/study.js';

const MAX_TARGETS = 16;
const MAX_BLOCK_BYTES = 4 * 2 ** 20;

function readOptions(args: Arguments) {
  const [bs, runtime, size] = [args.value('bs') ?? '4k', args.value('runtime') ?? '30s', args.value('size')];
  const blockBytes = parseSize(bs, '--bs');
  if (blockBytes === 0 || blockBytes % 512 !== 0 || blockBytes > MAX_BLOCK_BYTES) {
    throw invalid(`--bs is ${show(bs)}`, 'give a multiple of 512 up to 4m');
  }
  const runtimeNs = parseDuration(runtime, '--runtime', 's');
  if (runtimeNs < 1e8 || runtimeNs > 3600e9) throw invalid(`--runtime is ${show(runtime)}`, 'give 100ms to 1h');
  const sizeBytes = size === undefined ? undefined : parseSize(size, '--size');
  if (sizeBytes !== undefined && sizeBytes < blockBytes) throw invalid(`--size is ${show(size)}`, 'give at least --bs');
  return { blockBytes, runtimeNs, sizeBytes };
}

export const command: Subcommand = {
  usage: '[TARGET…] [OPTIONS]',
  description:
    'Finds whether the drive, the kernel or the CPU is the limit, from latency, the cost of a read, and scaling.\n' +
    'On a busy machine, or in a tie, it says that it cannot tell.\n' +
    'It only reads its targets, and bypasses their page cache. For a directory, or with no target, it makes a\n' +
    'scratch file and removes it.',
  options: {
    bs: { value: 'SIZE', help: 'the size of a read (4k)', aliases: ['blocksize'] },
    size: { value: 'SIZE', help: 'read only this much of each target; also the size of a scratch file (256m)' },
    runtime: { value: 'TIME', help: 'about how long it all takes (30s)' },
    invalidate: {
      help: "also measure buffered reads, which drops the target's cached pages (only for a scratch file)",
    },
    html: HTML,
    'output-format': OUTPUT_FORMAT,
  },

  async run(args) {
    const given = args.operands(MAX_TARGETS);
    const { sizeBytes, ...options } = readOptions(args);
    args.wantsJson();
    args.flag('invalidate');
    await guardFiles(args, { targets: given });
    return interruptible(async (signal) => {
      const measure = async (targets: string[]) => {
        const before = await recordDrives(targets);
        const found = await profile(targets, {
          ...options,
          spanBytes: sizeBytes ?? Infinity,
          invalidated: targets.filter((target, index) => mayInvalidate(args, given[index], target)),
          signal,
          onStep: showStep,
        });
        return { ...found, qpair: recordRun(await finishDrives(before), false) };
      };
      try {
        const document = await withTargets(given.length > 0 ? given : [undefined], { sizeBytes, signal }, measure);
        await publishRun(args, 'qpair profile', document, profileReport(document));
      } catch (error) {
        if (error !== signal.reason) throw error;
        process.stderr.write('qpair: interrupted before there was a verdict\n');
      }
      return 0;
    });
  },
};
