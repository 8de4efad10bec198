// The rows that run one program on `qpair/fs` and on `node:fs`.
import { withoutUring } from '../output.js';
import { cpuRow } from './cpu.js';
import { type FilesRow, runTrial } from './row.js';
import type { SwapTrial } from './trials/swap.js';

const WORKS: readonly [work: SwapTrial['work'], name: string, most: number][] = [
  ['readFile', 'readFile of a cached 6 kB file', 0.25],
  ['writeFile', 'writeFile of a new 6 kB file', 0.5],
  ['rangeByHandle', 'a cached 16 KiB range over HTTP, by a handle', 0.7],
  ['rangeByStream', 'a cached 16 KiB range over HTTP, by a stream', 0.7],
  ['copy', 'a copy of 256 MiB by streams', 1],
];

export const SWAP_ROWS: readonly FilesRow[] = [false, true].flatMap((blocked) =>
  WORKS.map(([work, name, most]) =>
    cpuRow(`qpair/fs${blocked ? ', io_uring blocked' : ''}: ${name}`, blocked ? 1 : most, async (directory) => {
      const prefix = blocked ? await withoutUring() : [];
      return {
        qpair: (seconds) => runTrial('swap', { library: 'qpair/fs', work, directory, seconds }, {}, prefix),
        fs: (seconds, env) => runTrial('swap', { library: 'node:fs', work, directory, seconds }, env, prefix),
      };
    }),
  ),
);
