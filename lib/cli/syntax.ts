import type { Arguments } from '../base/input/arguments.js';

/** What a command adds to `Subcommand` if it does not read its words, or fail, as the others do. */
export interface OwnSyntax {
  parse(words: readonly string[]): Arguments;
  readonly wrongCallStatus: number;
}
