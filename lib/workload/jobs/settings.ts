import { invalid, type QpairError, show } from '../../base/errors.js';
import { suggest } from '../../base/input/check.js';
import type { Parser } from '../../base/units.js';
import type { Conventions } from './conventions.js';
import { JOB_OPTIONS, mainName, type OptionName } from './options.js';
import { flag } from './values.js';

/** One option as it was given. */
export interface Setting {
  /** Its main name. */
  readonly name: string;
  /** Empty for a bare flag. */
  readonly value: string;
  /** Names it in a message: `--bs`, or `a.fio:12: bs`. */
  readonly label: string;
}

/** A job's options, or global ones for the jobs that follow. */
export interface Section {
  /** Undefined for a global section. */
  readonly name: string | undefined;
  readonly settings: Setting[];
  /** Set if the options were typed, and are not from a job file. */
  readonly isCommandLine?: boolean;
}

/** `place` is `FILE:LINE`; without it the option is from the command line. */
export function setting(spelling: string, value: string | undefined, place?: string): Setting {
  const name = mainName(spelling);
  const prefix = place === undefined ? '' : `${place}: `;
  if (name === undefined) {
    throw invalid(`${prefix}qpair has no option ${show(spelling)}`, suggest(spelling, Object.keys(JOB_OPTIONS)));
  }
  const label = place === undefined ? `--${spelling}` : prefix + spelling;
  const placeholder = JOB_OPTIONS[name].value;
  if (value === '' || (value === undefined && placeholder !== undefined)) {
    throw invalid(`${label} has no value`, `write ${spelling}=${placeholder ?? '1'}`);
  }
  return { name, value: value ?? '', label };
}

/** The options in force for one job. A later setting replaces an earlier one. */
export class JobSettings {
  readonly conventions: Conventions;
  readonly #byName = new Map<string, Setting>();

  constructor(conventions: Conventions) {
    this.conventions = conventions;
  }

  copy(): JobSettings {
    return new JobSettings(this.conventions).add(this.all());
  }

  add(settings: readonly Setting[]): this {
    for (const given of settings) {
      this.#byName.delete(given.name);
      this.#byName.set(given.name, given);
    }
    return this;
  }

  all(): Setting[] {
    return [...this.#byName.values()];
  }

  has(name: OptionName): boolean {
    return this.#byName.has(name);
  }

  get<T>(name: OptionName, parse: Parser<T>): T | undefined {
    const given = this.#byName.get(name);
    return given && parse(given.value, given.label);
  }

  isOn(name: OptionName, byDefault = false): boolean {
    return this.get(name, flag) ?? byDefault;
  }

  /** Which of two options that set the same thing came last. */
  last<const Name extends OptionName>(first: Name, second: Name): Name {
    return this.all().findLast(({ name }) => name === first || name === second)?.name === second ? second : first;
  }

  /** An error about an option that was given: `complaint` follows its name and value. */
  refuse(name: OptionName, complaint: string, cure: string): QpairError {
    const given = this.#byName.get(name);
    return invalid(`${given?.label ?? name} is ${show(given?.value || '1')}, ${complaint}`, cure);
  }

  /** As fio's JSON lists them. */
  record(): Record<string, string> {
    return Object.fromEntries(this.all().map(({ name, value }) => [name, value]));
  }
}
