import { invalid, show } from '../errors.js';
import type { Parser } from '../units.js';
import { suggest } from './check.js';

export interface OptionSpec {
  /** How the help names the value, such as `FILE`. Without it the option is a flag, which also takes 0 or 1. */
  readonly value?: string;
  /** Empty for an option that the help leaves out. */
  readonly help: string;
  readonly aliases?: readonly string[];
  /** Marks a value that is a path which the command reads or writes, so that `guardFiles` knows of it. */
  readonly file?: 'input' | 'output';
  /** For a flag that takes more than 0 and 1: whether the word after it is its value, and not an operand. */
  readonly takes?: ((word: string) => boolean) | undefined;
}

/** The options of a command, by name. */
export type OptionSpecs = Readonly<Record<string, OptionSpec>>;

export interface GivenOption {
  /** As `OptionSpecs` spells it. */
  readonly name: string;
  /** Undefined for a bare flag. */
  readonly value: string | undefined;
  /** The word after the option and its value, if that was taken for an operand. */
  readonly operandAfter?: string | undefined;
}

/**
 * A word like these that follows a flag is taken as the flag's value. `flag()` refuses all but 0 and 1, but that error
 * is better than treating the `true` in `--direct true` as the name of a target.
 */
const TRUTH_VALUE = /^(\d+|true|false|yes|no|on|off)$/i;

/** In an option's name, `-` and `_` are the same, and so are the letter cases. */
export function standardSpelling(name: string): string {
  return name.replaceAll('_', '-').toLowerCase();
}

/** The name of each option, by the standard spelling of that name and of each alias. */
export function spellingsOf(specs: OptionSpecs): Map<string, string> {
  const entries = Object.entries(specs).flatMap(([name, { aliases = [] }]) =>
    [name, ...aliases].map((spelling) => [standardSpelling(spelling), name] as const),
  );
  return new Map(entries);
}

/** A command line, with its options in the order given. */
export class Arguments {
  readonly positionals: string[] = [];
  readonly options: GivenOption[] = [];
  readonly #specs: OptionSpecs;

  /** `onUnknown` may throw a better error for an option that `specs` lacks. */
  constructor(words: readonly string[], specs: OptionSpecs, onUnknown?: (spelling: string) => void) {
    this.#specs = specs;
    const names = spellingsOf(specs);
    for (let index = 0; index < words.length; index++) {
      const word = words[index];
      if (word === '--') {
        this.positionals.push(...words.slice(index + 1));
        break;
      }
      // As in fio, a long option may be typed with one dash.
      const match = /^--?([^=]+)(?:=(.*))?$/s.exec(word);
      if (match === null) {
        this.positionals.push(word);
        continue;
      }
      const name = names.get(standardSpelling(match[1]));
      if (name === undefined) {
        onUnknown?.(match[1]);
        throw invalid(`unknown option ${show(`--${match[1]}`)}`, suggest(match[1], Object.keys(specs), '--'));
      }
      let value: string | undefined = match[2];
      if (value === undefined && specs[name].value !== undefined) {
        value = words[++index];
        if (value === undefined || value.startsWith('--')) {
          throw invalid(`--${name} has no value`, `write --${name}=${specs[name].value}`);
        }
      }
      const next = value === undefined && !words[index + 1]?.startsWith('-') ? words.at(index + 1) : undefined;
      if (next !== undefined && (TRUTH_VALUE.test(next) || specs[name].takes?.(next))) value = words[++index];
      const operandAfter = words[index + 1]?.startsWith('-') ? undefined : words.at(index + 1);
      this.options.push({ name, value, operandAfter });
    }
  }

  /** The option's last value. */
  value(name: string): string | undefined {
    return this.values(name).at(-1);
  }

  /** The option's last value, as `parse` reads it; undefined if the option was not given. */
  parsed<T>(name: string, parse: Parser<T>): T | undefined {
    const text = this.value(name);
    return text === undefined ? undefined : parse(text, `--${name}`);
  }

  values(name: string): string[] {
    return this.options.filter((option) => option.name === name).map((option) => option.value ?? '1');
  }

  /** The files that the options name. Of an output that is given twice, only the last is written. */
  files(use: 'input' | 'output'): { role: string; path: string }[] {
    const names = Object.keys(this.#specs).filter((name) => this.#specs[name].file === use);
    return names.flatMap((name) => {
      const paths = this.values(name).slice(use === 'output' ? -1 : 0);
      return paths.map((path) => ({ role: `--${name}`, path }));
    });
  }

  flag(name: string): boolean {
    const value = this.value(name) ?? '0';
    if (value !== '0' && value !== '1') throw invalid(`--${name} is ${show(value)}`, 'give it alone, or as 0 or 1');
    return value === '1';
  }

  /** The positional arguments, of which there may be at most `max`. */
  operands(max: number): string[] {
    if (this.positionals.length > max) {
      throw invalid(`unexpected argument ${show(this.positionals[max])}`, 'write options as --name=value');
    }
    return this.positionals;
  }

  /** Whether `--output-format` asks for JSON. */
  wantsJson(): boolean {
    const format = this.value('output-format') ?? 'normal';
    if (format !== 'normal' && format !== 'json')
      throw invalid(`--output-format is ${show(format)}`, 'use normal or json');
    return format === 'json';
  }
}
