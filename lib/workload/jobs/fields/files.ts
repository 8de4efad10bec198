// Which files a job uses, which part of them, and how they are made.

import { dirname, isAbsolute } from 'node:path';
import { show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { statusOf } from '../../../base/os/file-identity.js';
import { parseSize, whole } from '../../../base/units.js';
import { fileStem, pathUnder } from '../files.js';
import type { Amount } from '../job.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';

export const FILE_OPTIONS = {
  filename: { value: 'A[:B…]', help: 'the files or devices of the job' },
  filename_format: { value: 'FORMAT', help: 'names its own files (default $jobname.$jobnum.$filenum)' },
  directory: { value: 'DIR', help: "where the job's files are" },
  nrfiles: { value: 'N', help: 'how many files to make, without a filename', aliases: ['nr_files'] },
  size: { value: 'SIZE', help: 'the size of the region to use, or a percentage of the target' },
  filesize: { value: 'SIZE', help: 'the size of each file, or a range such as 4k-1m' },
  offset: { value: 'SIZE', help: 'where the region starts', aliases: ['fileoffset'] },
  offset_increment: { value: 'SIZE', help: 'added to the offset for each clone' },
  offset_align: { value: 'SIZE', help: 'what an offset in percent is rounded up to' },
  file_append: { help: 'start at the end of the file' },
  fill_device: { help: 'write until there is no space left', aliases: ['fill_fs'] },
  allow_file_create: { help: 'make missing files (default 1)' },
  overwrite: { help: "fill a write job's new file before the run, instead of only allocating it" },
  fallocate: { value: 'HOW', help: 'how a new file that is not filled gets its space: native, keep, truncate or none' },
  create_on_open: { help: 'neither fill nor allocate a new file' },
  create_only: { help: 'lay out the files, and do no I/O' },
  unlink: { help: 'remove the files that this run made' },
  invalidate: { help: "drop the target's cached pages before each pass (default 1)" },
  pre_read: { help: 'read the files into the page cache first' },
} as const satisfies OptionSpecs;

const MAX_FILES = 256;
const DEFAULT_FORMAT = '$jobname.$jobnum.$filenum';
/** The device numbers of /dev/null and /dev/zero. */
const SINKS = [0x103n, 0x105n];

/**
 * How a file that is too short gets to its size: it is written with data, allocated, allocated without changing its
 * size, extended with a hole, or left for the job's writes to extend.
 */
export type FileLayout = 'fill' | 'allocate' | 'keep' | 'truncate' | 'none';

/** `Job` has these as fields of its own. */
export interface FileSettings {
  /** Paths or other targets of `open()`. If there are none, each clone has `fileCount` files named by `fileFormat`. */
  readonly targets: readonly string[];
  readonly directories: readonly string[];
  /** The value of `directory`, even where it has already been joined to the names in `targets`. */
  readonly givenDirectories: readonly string[];
  readonly fileCount: number;
  /** A name in which `$jobnum` stands for the clone and `$filenum` for the file. */
  readonly fileFormat: string;
  /** Whether `fileFormat` says where the files go, so that a scratch file must not take their place. */
  readonly placesOwnFiles: boolean;
  readonly size: Amount | undefined;
  /** The size of each file. If `maxFileSizeBytes` is greater, each has a random size up to that. */
  readonly fileSizeBytes: number | undefined;
  readonly maxFileSizeBytes: number;
  readonly offset: Amount;
  readonly offsetIncrement: Amount;
  /** What an offset in percent is rounded up to; 0 for the smallest block size. */
  readonly offsetAlignBytes: number;
  readonly appends: boolean;
  /** Running out of space ends the job, and is no error. */
  readonly fillsDevice: boolean;
  readonly mayCreate: boolean;
  readonly layout: FileLayout;
  readonly createOnly: boolean;
  readonly unlink: boolean;
  readonly invalidate: boolean;
  readonly preReads: boolean;
}

/** What else decides a job's files. */
export interface FileContext {
  readonly section: string;
  readonly name: string;
  readonly engine: string;
  readonly reads: boolean;
  /** Whether the job carries on after running out of space. */
  readonly forgivesFullDisk: boolean;
  /** The target that the command line gives to every job. */
  readonly target: string | undefined;
  /** The paths that fio makes of all the `filename` options so far. */
  readonly fioPaths: readonly string[];
}

function isSink(path: string): boolean {
  const status = statusOf(path);
  return status?.isCharacterDevice() === true && SINKS.includes(status.rdev);
}

function readTargets(given: JobSettings, { target, fioPaths, engine }: FileContext, warnings: string[]) {
  const named = given.get('filename', value.nameList);
  if (named !== undefined && target !== undefined && named.join() !== target) {
    throw given.refuse('filename', `but the target is ${show(target)}`, 'give only one of them');
  }
  if (target !== undefined && given.has('directory')) {
    throw given.refuse('directory', `but the target is ${show(target)}`, 'give only one of them');
  }
  const isResolved = given.conventions.resolvesPathsInOrder && named !== undefined;
  if (isResolved && named.includes('-')) {
    throw given.refuse('filename', 'which is a standard stream in fio, and qpair lacks that', 'name a file');
  }
  const all = isResolved ? fioPaths : (named ?? (target === undefined ? [] : [target]));
  if (all.length > MAX_FILES) throw given.refuse('filename', `which is over ${MAX_FILES} files`, 'name fewer');
  const fileCount = given.get('nrfiles', whole(1, MAX_FILES));
  if (all.length > 0 && fileCount !== undefined && fileCount !== all.length) {
    if (!isResolved) {
      throw given.refuse('nrfiles', `but the job names ${all.length}`, 'leave it out, or give a directory instead');
    }
    warnings.push(`nrfiles is ${fileCount}, but the job names ${all.length}, so it uses the lesser number`);
  }
  const givenDirectories = given.get('directory', value.nameList) ?? [];
  const directories = isResolved ? [] : givenDirectories;
  const targets = all.slice(0, fileCount).map((name) => {
    if (directories.length > 0 || !isSink(name)) return name;
    warnings.push(`${name} holds no data, so the job ran on null:, which makes no system call`);
    return 'null:';
  });
  return { targets: engine === 'null' ? ['null:'] : targets, directories, givenDirectories, fileCount: fileCount ?? 1 };
}

/** A name such as `4k/read` is a label. It is a path if it is absolute, or if it leads into a directory that exists. */
function isPath(name: string, [directory = '']: readonly string[]): boolean {
  if (!name.includes('/') || name.includes('\0')) return false;
  return (
    (directory === '' && isAbsolute(name)) || statusOf(dirname(pathUnder(directory, name)))?.isDirectory() === true
  );
}

function readOwnFiles(given: JobSettings, { section, name }: FileContext, directories: readonly string[]) {
  const format = given.get('filename_format', value.text);
  const leadsElsewhere = isPath(name, directories);
  const ours = leadsElsewhere ? name : fileStem(name);
  const stem = given.conventions.namesFilesBySection ? value.text(section, "a job's name") : ours;
  return {
    fileFormat: (format ?? DEFAULT_FORMAT).replace(/\$jobname/gi, () => stem),
    placesOwnFiles: format !== undefined || leadsElsewhere,
  };
}

function readLayout(given: JobSettings, { reads, forgivesFullDisk }: FileContext, warnings: string[]): FileLayout {
  const method = given.get('fallocate', value.keyword(['native', 'posix', '1', 'keep', 'truncate', 'none', '0']));
  const overwrites = given.isOn('overwrite', given.conventions.fillsNewFiles);
  if (given.isOn('create_on_open')) return reads ? 'truncate' : 'none';
  if (reads) return 'fill';
  if (given.isOn('fill_device') || forgivesFullDisk) return 'none';
  if (overwrites && !given.isOn('file_append')) {
    if (method !== undefined && !given.has('overwrite')) warnings.push('fallocate has no effect without overwrite=0');
    return 'fill';
  }
  if (method === '0') return 'none';
  return method === 'keep' || method === 'truncate' || method === 'none' ? method : 'allocate';
}

export function readFiles(given: JobSettings, context: FileContext, warnings: string[]): FileSettings {
  const targets = readTargets(given, context, warnings);
  const fileSizes = given.get('filesize', value.sizeOrRange);
  const preReads = given.isOn('pre_read');
  return {
    ...targets,
    ...readOwnFiles(given, context, targets.directories),
    size: given.get('size', value.optionalAmount),
    fileSizeBytes: fileSizes?.[0] || undefined,
    maxFileSizeBytes: fileSizes?.[1] ?? 0,
    offset: given.get('offset', value.amount) ?? { bytes: 0 },
    offsetIncrement: given.get('offset_increment', value.amount) ?? { bytes: 0 },
    offsetAlignBytes: given.get('offset_align', parseSize) ?? 0,
    appends: given.isOn('file_append'),
    fillsDevice: given.isOn('fill_device'),
    mayCreate: given.isOn('allow_file_create', true),
    layout: readLayout(given, context, warnings),
    createOnly: given.isOn('create_only'),
    unlink: given.isOn('unlink'),
    invalidate: given.isOn('invalidate', true) && !preReads,
    preReads,
  };
}
