// The row of what a thousand open files hold.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { median } from '#lib/base/statistics.js';
import { atMost } from '../bounds.js';
import { alternate } from '../rounds.js';
import { type FilesRow, type FilesSetup, runTrial } from './row.js';
import type { Holdings } from './trials/many-files.js';

const NAME = 'A thousand open files';
const FILES = 1000;
const MAX_MIB = 4;
/** One for each file, and a few for the rings and the waker that they share. */
const MAX_DESCRIPTORS = FILES + 8;

function summarize(rounds: Holdings[]) {
  const middle = (key: keyof Holdings) => median(rounds.map((round) => round[key]));
  const [residentMib, heapMib] = [middle('residentBytes') / 2 ** 20, middle('heapBytes') / 2 ** 20];
  const descriptors = middle('descriptors');
  const cell = `${residentMib.toFixed(2)} MiB resident, ${heapMib.toFixed(2)} MiB of heap, ${descriptors} descriptors`;
  return { residentMib, heapMib, descriptors, cell };
}

async function measure({ rounds, directory }: FilesSetup): Promise<string[]> {
  for (let index = 0; index < FILES; index++) writeFileSync(join(directory, String(index)), Buffer.alloc(4096, 'data'));
  const { qpair, fs } = await alternate(rounds, {
    qpair: () => runTrial('manyFiles', { library: 'qpair', directory }),
    fs: () => runTrial('manyFiles', { library: 'node:fs', directory }),
  });
  const ours = summarize(qpair);
  atMost(`${NAME}: the growth of resident memory in MiB`, ours.residentMib, MAX_MIB);
  atMost(`${NAME}: the growth of the heap in MiB`, ours.heapMib, MAX_MIB);
  atMost(`${NAME}: the count of new descriptors`, ours.descriptors, MAX_DESCRIPTORS);
  return [ours.cell, `${summarize(fs).cell} (\`node:fs\`)`, ''];
}

export const MEMORY_ROW: FilesRow = { name: NAME, measure };
