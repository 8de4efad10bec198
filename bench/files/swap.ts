// The rows that run one program on `qpair/fs` and on `node:fs`.
import { join } from 'node:path';
import { atMost } from '../bounds.js';
import { withoutUring } from '../output.js';
import { alternate, ratio } from '../rounds.js';
import { cell, cpu } from './cpu.js';
import { type FilesRow, runTrial } from './row.js';
import type { SwapTrial } from './trials/swap.js';

const WORKS: readonly [work: SwapTrial['work'], name: string, most: number][] = [
  ['readFile', 'readFile of a cached 6 kB file', 0.25],
  ['writeFile', 'writeFile of a new 6 kB file', 0.5],
  ['rangeByHandle', 'a cached 16 KiB range over HTTP, by a handle', 0.7],
  ['rangeByStream', 'a cached 16 KiB range over HTTP, by a stream', 0.7],
  ['copy', 'a copy of 256 MiB by streams', 1],
];

/** Programs run libuv's pool with its default of four threads, but on few cores one thread takes less CPU. */
function swapRow(work: SwapTrial['work'], title: string, most: number, isBlocked: boolean): FilesRow {
  const name = `qpair/fs${isBlocked ? ', io_uring blocked' : ''}: ${title}`;
  return {
    name,
    async measure({ rounds, seconds, directory }) {
      const prefix = isBlocked ? await withoutUring() : [];
      const settings = { work, directory: join(directory, 'data'), seconds };
      const contender = (library: SwapTrial['library'], threads: string) => () =>
        runTrial('swap', { library, ...settings }, { UV_THREADPOOL_SIZE: threads }, prefix);
      const { ours, four, one } = await alternate(rounds, {
        four: contender('node:fs', '4'),
        ours: contender('qpair/fs', '4'),
        one: contender('node:fs', '1'),
      });
      const ratios = [four, one].map((theirs) => ratio(cpu(ours), cpu(theirs)));
      atMost(`${name}: the CPU over that of node:fs`, Math.max(...ratios), isBlocked ? 1 : most);
      const theirs = `${cell(four)}; ${cell(one)} (\`node:fs\`, a pool of 4; of 1)`;
      return [cell(ours), theirs, ratios.map((times) => `${times.toFixed(2)}x`).join('; ')];
    },
  };
}

export const SWAP_ROWS: readonly FilesRow[] = [false, true].flatMap((isBlocked) =>
  WORKS.map((work) => swapRow(...work, isBlocked)),
);
