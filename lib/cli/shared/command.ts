import type { Arguments, OptionSpec, OptionSpecs } from '../../base/input/arguments.js';

/** One `qpair NAME`. Its module exports it as `command`, and main.ts lists that. */
export interface Subcommand {
  /** What follows the command's name in the usage line. */
  readonly usage: string;
  readonly description: string;
  readonly options: OptionSpecs;
  /** Returns the exit status. An error from `invalid()` exits with 2, and any other with 1. */
  run(args: Arguments): Promise<number>;
}

export const OUTPUT_FORMAT: OptionSpec = { value: 'FORMAT', help: 'normal (the default) or json' };
