import { explain, show } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { oneOf } from '../../base/input/check.js';
import { writeOutput } from '../../report/render/output.js';

export const OUTPUT_OPTIONS: OptionSpecs = {
  'output-format': { value: 'FORMAT', help: "normal (the default), or fio's json or json+" },
  output: { value: 'FILE', file: 'output', help: 'write the result there instead of to standard output' },
  eta: { value: 'WHEN', help: 'never hides the progress that a terminal shows' },
};

export interface OutputSettings {
  readonly format: 'normal' | 'json' | 'json+';
}

/** Checks the options of `OUTPUT_OPTIONS` before a run. */
export function readOutput(args: Arguments): OutputSettings {
  return { format: oneOf(['normal', 'json', 'json+'])(args.value('output-format') ?? 'normal', '--output-format') };
}

export function print(path: string | undefined, text: string): void {
  try {
    if (path !== undefined) writeOutput(path, 'text', text);
    else process.stdout.write(text);
  } catch (error) {
    process.stdout.write(text);
    throw explain(error, `cannot write --output=${show(path)}, so the result went to standard output`);
  }
}
