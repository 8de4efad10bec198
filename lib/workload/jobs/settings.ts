import { invalid, type QpairError, show } from '../../base/errors.js';
import { suggest } from '../../base/input/check.js';
import type { Parser } from '../../base/units.js';
import type { Conventions } from './conventions.js';
import { isFioOption } from './language/fio-names.js';
import { isQuantity, plainValue, withKeywords } from './language/quantities.js';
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
  readonly isFromFile: boolean;
}

/** A job's options, or global ones for the jobs that follow. */
export interface Section {
  /** Undefined for a global section. */
  readonly name: string | undefined;
  readonly settings: Setting[];
  /** Set if the options were typed, and are not from a job file. */
  readonly isCommandLine?: boolean;
}

/** The options for which an empty value is as good as none. */
const IGNORED_IF_EMPTY = ['bssplit', 'ignore_error', 'verify_async_cpus', 'flow_watermark'];
/** The options that may have an empty value. A log's is its prefix. */
const mayBeEmpty = (name: string) =>
  name === 'description' || /^write_\w+_log$/.test(name) || IGNORED_IF_EMPTY.includes(name);

/** The error for an option that fio has. `prefix` says where it stands. */
export function lackedOption(spelling: string, prefix = ''): QpairError {
  return invalid(
    `${prefix}${show(spelling)} is an option of fio's that qpair lacks`,
    'leave it out, or use fio for this',
  );
}

/** The main name of an option. It throws if qpair has no such option. */
export function knownName(spelling: string, prefix = ''): string {
  const name = mainName(spelling);
  if (name !== undefined) return name;
  if (isFioOption(spelling)) throw lackedOption(spelling, prefix);
  throw invalid(`${prefix}qpair has no option ${show(spelling)}`, suggest(spelling, Object.keys(JOB_OPTIONS)));
}

/** `place` is `FILE:LINE`; without it the option is from the command line. */
export function setting(spelling: string, value: string | undefined, place?: string): Setting {
  const isFromFile = place !== undefined;
  const prefix = isFromFile ? `${place}: ` : '';
  const name = knownName(spelling, prefix);
  const label = isFromFile ? prefix + spelling : `--${spelling}`;
  const placeholder = JOB_OPTIONS[name].value;
  if (value === '' ? !mayBeEmpty(name) : value === undefined && placeholder !== undefined) {
    throw invalid(`${label} has no value`, `write ${spelling}=${placeholder ?? '1'}`);
  }
  const text = value ?? '';
  return { name, value: isFromFile || isQuantity(name) ? withKeywords(name, text, label) : text, label, isFromFile };
}

function kbBaseOf({ value, label }: Setting): number {
  if (value === '1000' || value === '1024') return Number(value);
  throw invalid(`${label} is ${show(value)}`, 'give 1000 or 1024');
}

/** The options in force for one job. A later setting replaces an earlier one. */
export class JobSettings {
  readonly conventions: Conventions;
  /** Each setting, and its value as `plainValue` gives it. */
  #byName = new Map<string, Setting & { readonly plain: string }>();
  #kbBase = 1024;

  constructor(conventions: Conventions) {
    this.conventions = conventions;
  }

  copy(): JobSettings {
    const copy = new JobSettings(this.conventions);
    copy.#byName = new Map(this.#byName);
    copy.#kbBase = this.#kbBase;
    return copy;
  }

  /** Adds a section's settings. As in fio, `kb_base` counts for those after it, and in a file for its whole section. */
  add(settings: readonly Setting[]): this {
    const ofSection = settings.findLast(({ name, isFromFile }) => name === 'kb_base' && isFromFile);
    if (ofSection !== undefined) this.#kbBase = kbBaseOf(ofSection);
    for (const given of settings) {
      const { name, value, label } = given;
      if (value === '' && IGNORED_IF_EMPTY.includes(name)) continue;
      if (name === 'kb_base') this.#kbBase = kbBaseOf(ofSection ?? given);
      const iec = this.#kbBase === 1024 && this.conventions.decimalIecUnits ? 1000 : 1024;
      this.#byName.delete(name);
      this.#byName.set(name, { ...given, plain: plainValue(name, value, label, { plain: this.#kbBase, iec }) });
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
    if (given === undefined) return undefined;
    const { value, plain, label } = given;
    return parse(plain, plain === value ? label : `${label}, given as ${show(value)},`);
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
