// What `compare` and `profile` share: their targets, their progress line and their output.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Arguments } from '../../base/input/arguments.js';
import { commandLine, sideBySide } from '../../report/facts.js';
import { code, heading, type Report } from '../../report/render/document.js';
import { printable } from '../../report/render/table.js';
import { Field } from '../../report/saved/field.js';
import type { QpairRun } from '../../report/saved/fio-document.js';
import { readFacts } from '../../report/saved/read.js';
import { fillFile } from '../../workload/plan/fill.js';
import { withScratchDirectory } from '../../workload/plan/scratch.js';
import { statIfExists } from '../../workload/plan/targets.js';
import { clearProgress } from './progress.js';
import { publish } from './publish.js';

const SCRATCH_BYTES = 256 * 2 ** 20;

/** Says on a terminal what is being measured, in place of the last such line. */
export function showStep(text: string): void {
  if (!process.stderr.isTTY) return;
  clearProgress();
  process.stderr.write(printable(text).slice(0, (process.stderr.columns || 80) - 1));
}

/**
 * Calls `use` with the targets. Each one that is a directory or undefined is replaced by a scratch file, which is
 * removed afterwards.
 */
export async function withTargets<T>(
  given: readonly (string | undefined)[],
  { sizeBytes = SCRATCH_BYTES, signal }: { sizeBytes: number | undefined; signal: AbortSignal },
  use: (targets: string[]) => Promise<T>,
): Promise<T> {
  const lend = (ready: string[]): Promise<T> => {
    if (ready.length === given.length) return use(ready);
    const next = given[ready.length];
    if (next !== undefined && statIfExists(next)?.isDirectory() !== true) return lend([...ready, next]);
    return withScratchDirectory(next, async (directory) => {
      const path = join(directory, 'data');
      showStep('filling a scratch file');
      writeFileSync(path, '');
      await fillFile(path, sizeBytes, { signal });
      return lend([...ready, path]);
    });
  };
  try {
    return await lend([]);
  } finally {
    showStep('');
  }
}

/**
 * Whether a study may drop a target's pages from the page cache. `given` is the operand that `target` stands for. A
 * service may be using a target that the user named, so that takes `--invalidate`. A scratch file is the study's own.
 */
export function mayInvalidate(args: Arguments, given: string | undefined, target: string): boolean {
  return args.value('invalidate') === undefined ? target !== given : args.flag('invalidate');
}

/** Prints the document or its report, and adds to the page what is needed to repeat the run. */
export function publishRun(
  args: Arguments,
  title: string,
  document: { qpair: QpairRun },
  report: Report,
): Promise<void> {
  const machine = sideBySide('machine', [{ name: '', facts: readFacts(new Field(document, title)) }]);
  const appendix = [heading('To repeat the run'), code(commandLine(document.qpair.command)), ...machine];
  return publish(args, { title, json: JSON.stringify(document), report, appendix });
}
