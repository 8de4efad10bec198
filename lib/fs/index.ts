// `qpair/fs`: the exports of `node:fs/promises`, with those that open a file running on qpair where they can.
import type * as fs from 'node:fs';
import type * as promises from 'node:fs/promises';
import nodePromises from 'node:fs/promises';
import { uringObstacle } from '../backends/file/uring.js';
import { failureOf } from '../base/errors.js';
import { inContext } from '../base/finding.js';
import * as functions from './functions.js';
import * as node from './node.js';
import { fsRequests, warnings } from './queue/requests.js';

export * from 'node:fs/promises';

/** Says what `qpair/fs` runs on in this thread. */
export interface FsInfo {
  /** It is `'threads'` where io_uring is blocked, and `'node:fs'` where every export is Node's own. */
  readonly engine: 'io_uring' | 'threads' | 'node:fs';
  /** Each fallback that has been taken, with its cause and its cure. */
  readonly warnings: readonly string[];
}

function chooseEngine(): FsInfo['engine'] {
  if (process.permission !== undefined) {
    const cause = "node:fs stands in for qpair, whose add-on would not obey Node's permission model";
    warnings.add({ cause, cure: 'run Node without that model' });
    return 'node:fs';
  }
  try {
    fsRequests();
    const obstacle = uringObstacle();
    if (obstacle === undefined) return 'io_uring';
    warnings.add(inContext('a thread pool stands in for io_uring', obstacle));
    return 'threads';
  } catch (error) {
    warnings.add(inContext('node:fs stands in for qpair', failureOf(error)));
    return 'node:fs';
  }
}

export const info: FsInfo = Object.freeze({ engine: chooseEngine(), warnings: warnings.sentences });

const chosen = info.engine === 'node:fs' ? node : functions;

export const open = chosen.open as typeof promises.open;
export const readFile = chosen.readFile as typeof promises.readFile;
export const writeFile = chosen.writeFile as typeof promises.writeFile;
export const appendFile = chosen.appendFile as typeof promises.appendFile;
export const createReadStream = chosen.createReadStream as typeof fs.createReadStream;
export const createWriteStream = chosen.createWriteStream as typeof fs.createWriteStream;

interface FsAdditions {
  createReadStream: typeof createReadStream;
  createWriteStream: typeof createWriteStream;
  readonly info: FsInfo;
}

const own = { open, readFile, writeFile, appendFile, createReadStream, createWriteStream, info };
const all = { ...nodePromises, ...own } as typeof promises & FsAdditions;

/** A program may name these through the default export, as in `fs.FileHandle`. */
declare namespace all {
  type CreateReadStreamOptions = promises.CreateReadStreamOptions;
  type CreateWriteStreamOptions = promises.CreateWriteStreamOptions;
  type FileChangeInfo<T extends string | Buffer> = promises.FileChangeInfo<T>;
  type FileHandle = promises.FileHandle;
  type FileReadOptions<T extends NodeJS.ArrayBufferView = Buffer> = promises.FileReadOptions<T>;
  type FileReadResult<T extends NodeJS.ArrayBufferView> = promises.FileReadResult<T>;
  type FlagAndOpenMode = promises.FlagAndOpenMode;
}

export default all;
