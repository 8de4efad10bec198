import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { invalid, show } from '../../base/errors.js';
import { readTextFile } from '../../base/input/text-file.js';
import { mainName } from './options.js';
import { type Section, setting } from './settings.js';

const MAX_BYTES = 2 ** 20;
const MAX_LINE_LENGTH = 8192;

const KEYWORDS: Readonly<Record<string, () => number>> = {
  ncpus: () => cpus().length,
  mb_memory: () => Math.floor(totalmem() / 2 ** 20),
};

export interface JobFileOptions {
  /** The sections to keep, besides the global ones. By default, all. */
  readonly sections?: readonly string[];
  readonly environment?: Readonly<Record<string, string | undefined>>;
}

/** Without comments, the invisible marks that pasted text carries, and the end-of-file mark of DOS. */
function linesOf(text: string): string[] {
  return text
    .replace(/[\ufeff\u200b]/g, '')
    .replaceAll('\x1a', '')
    .split('\n')
    .map((line) => (/^\s*(?:\[[^\]]*\])?[^;#]*/.exec(line)?.[0] ?? '').trim());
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

function expand(text: string, place: string, { environment = process.env }: JobFileOptions): string {
  return text.replace(/\$\{([^{}]*)\}|\$(ncpus|mb_memory)\b/g, (whole, variable?: string, keyword = '') => {
    if (variable === undefined) return `${KEYWORDS[keyword]()}`;
    const value = Object.hasOwn(environment, variable) ? environment[variable] : undefined;
    if (value === undefined) throw invalid(`${place}: ${show(whole)} is not set`, 'set it in the environment');
    return value;
  });
}

function readSetting(line: string, place: string, options: JobFileOptions) {
  if (/^include\s/.test(line)) throw invalid(`${place}: qpair has no 'include'`, "paste the file's lines in its place");
  const equals = line.indexOf('=');
  if (equals < 0) return setting(line, undefined, place);
  const value = line.slice(equals + 1).trim();
  const unquoted = /^(["']).*\1$/.test(value) ? value.slice(1, -1) : value;
  return setting(line.slice(0, equals).trim(), expand(unquoted, place, options).trim(), place);
}

/** The sections of a job file, in order. `fileName` is for messages. */
export function parseJobFile(text: string, fileName: string, options: JobFileOptions = {}): Section[] {
  const sections: Section[] = [];
  let skipping = false;
  for (const [index, line] of linesOf(text).entries()) {
    const place = `${fileName}:${index + 1}`;
    if (line === '') continue;
    if (line.length > MAX_LINE_LENGTH)
      throw invalid(`${place}: the line is over ${MAX_LINE_LENGTH} characters`, 'shorten it');
    if (line.startsWith('[')) {
      const name = line.endsWith(']') ? expand(line.slice(1, -1), place, options).trim() : '';
      if (name === '') throw invalid(`${place}: ${show(line)} is not a section`, 'write it like [name]');
      skipping = name !== 'global' && options.sections?.includes(name) === false;
      if (!skipping) sections.push({ name: name === 'global' ? undefined : name, settings: [] });
    } else if (!skipping) {
      const section = sections.at(-1);
      if (section === undefined)
        throw invalid(`${place}: ${show(line)} is outside any section`, 'put [global] before it');
      section.settings.push(readSetting(line, place, options));
    }
  }
  return sections;
}

/** The path `-` is standard input. */
export function readJobFile(path: string, options?: JobFileOptions): Section[] {
  return parseJobFile(readText(path), path, options);
}
