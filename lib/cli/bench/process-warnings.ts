import { createInterface } from 'node:readline';

/** How Node starts the line of a warning, and the line of advice that it adds to the first. */
const PREFIX = /^\(node:\d+\) /;
const ADVICE = /^\(Use `node --trace-/;

/**
 * From now on, keeps Node's own warnings off standard error, with whatever else the jobs' threads would write there.
 * Returns the set in which they gather.
 */
export function divertProcessWarnings(): ReadonlySet<string> {
  const warnings = new Set<string>();
  process.removeAllListeners('warning');
  process.on('warning', ({ name, message }) => warnings.add(`Node says ${name}: ${message}`));
  process.on('worker', ({ stderr }) => {
    stderr.unpipe(process.stderr);
    createInterface({ input: stderr }).on('line', (line) => {
      if (line !== '' && !ADVICE.test(line)) warnings.add(`Node says ${line.replace(PREFIX, '')}`);
    });
  });
  return warnings;
}
