// Reads the words of a command line under some conventions. fio reads its own with getopt_long_only(3).

import { invalid, show } from '../../base/errors.js';
import { Arguments, type OptionSpecs, spellingsOf, standardSpelling } from '../../base/input/arguments.js';
import type { Conventions } from '../../workload/jobs/conventions.js';
import { FIO_CORE_OPTIONS, FIO_OPTIONS, FIO_SWITCHES, isFioOption } from '../../workload/jobs/language/fio-names.js';
import { lackedOption } from '../../workload/jobs/settings.js';

/** The options of fio's own front end, each after its letter. qpair lacks those that its table of options lacks. */
const FRONT_END = new Map(
  `a:alloc-size A:merge-blktrace-only b:bandwidth-log B:trigger-timeout c:cmdhelp C:client d:debug D:daemonize e:eta
  E:eta-newline f:append-terse F:output-format G:crctest h:help H:trigger i:enghelp I:idle-prof j:max-jobs
  J:trigger-remote K:aux-path l:latency-log L:status-interval m:minimal M:memcpytest o:output O:eta-interval p:profile
  P:parse-only r:readonly R:remote-config s:showcmd S:server T:cpuclock-test v:version V:terse-version w:warnings-fatal
  W:trigger-file x:section X:inflate-log`
    .split(/\s+/)
    .map((entry) => [entry[0], entry.slice(2)]),
);
const FRONT_END_NAMES = [...FRONT_END.values()];
/** The letters that take the rest of their word for a value, but never the next word. */
const OPTIONAL_VALUES = 'cfi';

function checkNotLacked(spelling: string): void {
  if (isFioOption(spelling) || FRONT_END_NAMES.includes(standardSpelling(spelling))) {
    throw lackedOption(`--${spelling}`);
  }
}

/** Rewrites a command line so that each option is whole and holds its value, and the operands come last. */
class FioWords {
  readonly #specs: OptionSpecs;
  readonly #spellings: ReadonlyMap<string, string>;
  readonly #takesShortenedNames: boolean;
  readonly #left: string[];

  constructor(words: readonly string[], specs: OptionSpecs, takesShortenedNames: boolean) {
    this.#specs = specs;
    this.#spellings = spellingsOf(specs);
    this.#takesShortenedNames = takesShortenedNames;
    this.#left = [...words];
  }

  rewrite(): string[] {
    const [options, operands]: string[][] = [[], []];
    for (let word = this.#left.shift(); word !== undefined && word !== '--'; word = this.#left.shift()) {
      if (word === '-' || !word.startsWith('-')) operands.push(word);
      else options.push(...this.#options(word));
    }
    return [...options, '--', ...operands, ...this.#left];
  }

  #options(word: string): string[] {
    const [typed, value] = word.replace(/^--?/, '').split(/=(.*)/s);
    // Unlike fio, this takes `-ofset=4k` for a misspelt name, and not for `-o` with the name of a file.
    const mayBeLetters = FRONT_END.has(word[1]) && value === undefined;
    const name = mayBeLetters && word.length === 2 ? undefined : this.#complete(typed);
    if (name !== undefined) return [this.#option(name, value)];
    return mayBeLetters ? this.#letters(word) : [this.#unknown(typed)];
  }

  /** `Arguments` refuses this word, with a suggestion if it has one. */
  #unknown(typed: string): string {
    return `--${typed || '?'}`;
  }

  /** A start that fio 3.33 can complete means what it does there, whatever options qpair or a later fio adds. */
  #complete(typed: string): string | undefined {
    const start = standardSpelling(typed);
    const all = [...FIO_OPTIONS, ...FRONT_END_NAMES, ...this.#spellings.keys()];
    if (all.some((name) => standardSpelling(name) === start)) return typed;
    if (!this.#takesShortenedNames || start === '') return undefined;
    const usable = [...this.#spellings.keys()];
    for (const names of [[...FIO_CORE_OPTIONS, ...FRONT_END_NAMES], usable, all]) {
      const matches = names.filter((name) => standardSpelling(name).startsWith(start));
      const meanings = [...new Set(matches.map((name) => this.#spellings.get(standardSpelling(name)) ?? name))];
      if (meanings.length === 1) return meanings[0];
      if (meanings.length > 1) {
        throw invalid(`${show(`--${typed}`)} is the start of ${meanings.sort().join(', ')}`, 'write the whole name');
      }
    }
    return undefined;
  }

  #takesValue(spelling: string): boolean {
    const name = this.#spellings.get(standardSpelling(spelling));
    if (name === undefined) return false;
    return this.#specs[name].value !== undefined || (FIO_OPTIONS.has(name) && !FIO_SWITCHES.has(name));
  }

  #option(name: string, attached: string | undefined): string {
    if (attached !== undefined) return `--${name}=${attached}`;
    if (!this.#takesValue(name)) return `--${name}`;
    const value = this.#left.shift();
    if (value !== undefined && !value.startsWith('--')) return `--${name}=${value}`;
    const placeholder = this.#specs[this.#spellings.get(standardSpelling(name)) ?? name].value;
    throw invalid(
      `--${name} has no value`,
      `write --${name}=${placeholder ?? (name.endsWith('_log') ? 'PREFIX' : '1')}`,
    );
  }

  /** A run of letters, such as `-rm` or `-oresult.txt`. */
  #letters(word: string): string[] {
    const options: string[] = [];
    for (let at = 1; at < word.length; at++) {
      const name = FRONT_END.get(word[at]);
      // A misspelt name after one dash is more likely than a run of letters with a wrong one.
      if (name === undefined) return [this.#unknown(word.slice(1))];
      if (this.#takesValue(name) || OPTIONAL_VALUES.includes(word[at])) {
        return [...options, this.#option(name, word.slice(at + 1) || undefined)];
      }
      options.push(`--${name}`);
    }
    return options;
  }
}

export function parseWords(words: readonly string[], specs: OptionSpecs, conventions: Conventions): Arguments {
  const { takesTargets, takesShortenedNames } = conventions;
  const whole = takesTargets ? words : new FioWords(words, specs, takesShortenedNames).rewrite();
  return new Arguments(whole, specs, checkNotLacked);
}
