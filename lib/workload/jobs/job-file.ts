import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { dirname, isAbsolute } from 'node:path';
import { invalid, QpairError, show } from '../../base/errors.js';
import { readTextFile } from '../../base/input/text-file.js';
import { identityOf, statusOf } from '../../base/os/file-identity.js';
import { BENCH_CONVENTIONS, type Conventions } from './conventions.js';
import { replaceKeywords } from './language/quantities.js';
import { mainName } from './options.js';
import { type Section, type Setting, setting } from './settings.js';

const MAX_BYTES = 2 ** 20;
const MAX_LINE_LENGTH = 8192;
const MAX_INCLUDE_DEPTH = 16;
const MAX_INCLUDES = 4096;

/** The options in whose values a quotation mark has a meaning. */
const PATTERNS = ['buffer_pattern', 'verify_pattern'];
const PATTERN_LINE = /^\s*(?:buffer|verify)[-_]pattern\s*=(?:"[^"]*"|'[^']*'|[^;#])*/i;
const OTHER_LINE = /^\s*(?:\[[^\]]*\])?[^;#]*/;

export interface JobFileOptions {
  /** The sections to keep, besides the global ones. By default, all. */
  readonly sections?: readonly string[];
  readonly environment?: Readonly<Record<string, string | undefined>>;
  readonly conventions?: Conventions;
  /** Is told the path of each file that is included. */
  readonly onInclude?: (path: string) => void;
}

/** Without comments, the invisible marks that pasted text carries, and the end-of-file mark of DOS. */
function linesOf(text: string): string[] {
  return text
    .replace(/[\ufeff\u200b]/g, '')
    .replaceAll('\x1a', '')
    .split('\n')
    .map((line) => ((PATTERN_LINE.exec(line) ?? OTHER_LINE.exec(line))?.[0] ?? '').trim());
}

function readText(path: string): string {
  return readTextFile(path === '-' ? '/dev/stdin' : path, 'the job file', MAX_BYTES);
}

/** The start of a file of any size, as UTF-8. */
export function readHead(path: string): string {
  const fd = openSync(path, 'r');
  try {
    const head = Buffer.alloc(MAX_LINE_LENGTH);
    return head.toString('utf8', 0, readSync(fd, head)).replaceAll('\r', '\n');
  } finally {
    closeSync(fd);
  }
}

function startsWithSection([first = '', second]: readonly string[]): boolean {
  if (second === undefined) return /^\[[^,"\p{Cc}]+\]$/u.test(first);
  return /^\[\P{Cc}+\]$/u.test(first) && /^[[\w]\P{Cc}*$/u.test(second);
}

/** Whether it is text with an option of fio's on any line, or with any setting under a section. */
function hasSettings(lines: readonly string[]): boolean {
  const isSetting = (line: string, index: number) => {
    const name = /^([\w-]+) *=/.exec(line)?.[1];
    return name !== undefined && (mainName(name) !== undefined || /^\[.+\]$/.test(lines[index - 1] ?? ''));
  };
  return !lines.some((line) => /\p{Cc}/u.test(line)) && (lines.includes('[global]') || lines.some(isSetting));
}

/** Whether a file's text is that of a job file, even a faulty one. A pipe counts, and is not read. */
export function holdsJobs(path: string): boolean {
  try {
    const stats = statSync(path);
    if (!stats.isFile()) return stats.isFIFO();
    const isLarge = stats.size > MAX_BYTES;
    const text = (isLarge ? readHead(path) : readText(path)).replaceAll('\t', ' ');
    const lines = linesOf(text).filter((line) => line !== '');
    return isLarge ? startsWithSection(lines) && hasSettings(lines) : startsWithSection(lines) || hasSettings(lines);
  } catch {
    return false;
  }
}

/**
 * Whether an argument names a job file and not a target, by its extension or its text. A faulty job file counts, since
 * as a target it would be overwritten.
 */
export function isJobFile(path: string): boolean {
  return path === '-' || /\.(fio|job|ini)$/i.test(path) || holdsJobs(path);
}

/** Where names may be shortened, as in fio, only the start of a section's name says that it is global. */
export function isGlobalName(name: string, { takesShortenedNames }: Conventions): boolean {
  return takesShortenedNames ? name.startsWith('global') : name === 'global';
}

function expand(text: string, place: string, { environment = process.env, conventions }: JobFileOptions): string {
  return text.replace(/\$\{([^{}]*)\}/g, (whole, variable: string) => {
    const value = Object.hasOwn(environment, variable) ? environment[variable] : undefined;
    if (value !== undefined || conventions?.emptiesUnsetVariables) return value ?? '';
    throw invalid(`${place}: ${show(whole)} is not set`, 'set it in the environment');
  });
}

const unquoted = (text: string) => (/^(["']).*\1$/.test(text) ? text.slice(1, -1) : text);

function readSetting(line: string, place: string, options: JobFileOptions): Setting[] {
  const [left, right] = line.split(/=(.*)/s).map((part) => part.trim());
  // A variable may stand for an option's name, or for a whole setting.
  const [spelling, fromVariable] = expand(left, place, options)
    .split(/=(.*)/s)
    .map((part) => part.trim());
  if (right === undefined) return spelling === '' ? [] : [setting(spelling, fromVariable, place)];
  if (fromVariable !== undefined) throw invalid(`${place}: ${show(line)} has two values`, 'give one');
  const typed = PATTERNS.includes(mainName(spelling) ?? '') ? right : unquoted(right);
  const value = expand(typed, place, options).trim();
  // An error about an empty value names the variable that made it so.
  return [setting(spelling, value, value === '' && typed !== '' ? `${place} (${show(typed)} is empty)` : place)];
}

interface JobFileLine {
  readonly line: string;
  /** `FILE:LINE`. */
  readonly place: string;
}

function* placedLines(text: string, fileName: string): Generator<JobFileLine> {
  for (const [index, line] of linesOf(text).entries()) {
    const place = `${fileName}:${index + 1}`;
    if (line.length > MAX_LINE_LENGTH)
      throw invalid(`${place}: the line is over ${MAX_LINE_LENGTH} characters`, 'shorten it');
    if (line !== '') yield { line, place };
  }
}

/** Reads the settings of one job file, and of the files that it includes. */
class IncludeReader {
  readonly #options: JobFileOptions;
  #includes = 0;
  #includedLength = 0;

  constructor(options: JobFileOptions) {
    this.#options = options;
  }

  /** `chain` is the job file, and then each included file on the way to this line. */
  read({ line, place }: JobFileLine, chain: readonly string[]): Setting[] {
    const included = /^include(?:[\s=]+(.*))?$/is.exec(line);
    if (included === null) return readSetting(line, place, this.#options);
    const path = this.#find(expand(unquoted(included[1] ?? ''), place, this.#options), place, chain);
    return [...placedLines(this.#load(path, place), path)].flatMap((inner) => {
      if (!inner.line.startsWith('[')) return this.read(inner, [...chain, path]);
      throw invalid(`${inner.place}: an included file may not have a section`, `move it out of what ${place} includes`);
    });
  }

  /** As in fio, a file in the current directory goes before one beside the file that includes it. */
  #find(name: string, place: string, chain: readonly string[]): string {
    if (name === '' || name.includes('\0')) throw invalid(`${place}: include names no file`, 'write include FILE');
    const folder = dirname(chain[chain.length - 1]);
    const path = isAbsolute(name) || folder === '.' || statusOf(name) !== undefined ? name : `${folder}/${name}`;
    if (chain.map(identityOf).includes(identityOf(path))) {
      throw invalid(`${place}: ${show(path)} includes itself (${[...chain, path].join(', ')})`, 'remove this line');
    }
    if (chain.length > MAX_INCLUDE_DEPTH) {
      throw invalid(`${place}: includes are nested more than ${MAX_INCLUDE_DEPTH} deep`, 'merge some of the files');
    }
    return path;
  }

  #load(path: string, place: string): string {
    let text: string;
    try {
      text = readTextFile(path, 'the included file', MAX_BYTES);
    } catch (error) {
      throw error instanceof QpairError ? invalid(`${place}: ${error.reason}`, error.cure) : error;
    }
    this.#includedLength += text.length;
    if (++this.#includes > MAX_INCLUDES || this.#includedLength > MAX_BYTES) {
      throw invalid(
        `${place}: the job file includes more than ${MAX_INCLUDES} files or 1 MiB in all`,
        'include what the jobs share once, in [global]',
      );
    }
    this.#options.onInclude?.(path);
    return text;
  }
}

/** The sections of a job file, in order. `fileName` is for messages, and for finding the files that it includes. */
export function parseJobFile(text: string, fileName: string, options: JobFileOptions = {}): Section[] {
  const reader = new IncludeReader(options);
  const sections: Section[] = [];
  let skipping = false;
  for (const { line, place } of placedLines(text, fileName)) {
    if (line.startsWith('[')) {
      const name = line.endsWith(']') ? replaceKeywords(expand(line.slice(1, -1), place, options)).trim() : '';
      if (name === '') throw invalid(`${place}: ${show(line)} is not a section`, 'write it like [name]');
      const isGlobal = isGlobalName(name, options.conventions ?? BENCH_CONVENTIONS);
      skipping = !isGlobal && options.sections?.includes(name) === false;
      if (!skipping) sections.push({ name: isGlobal ? undefined : name, settings: [] });
    } else if (!skipping) {
      const section = sections.at(-1);
      if (section === undefined)
        throw invalid(`${place}: ${show(line)} is outside any section`, 'put [global] before it');
      for (const given of reader.read({ line, place }, [fileName])) section.settings.push(given);
    }
  }
  return sections;
}

/** The path `-` is standard input. */
export function readJobFile(path: string, options?: JobFileOptions): Section[] {
  return parseJobFile(readText(path), path, options);
}
