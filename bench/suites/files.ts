// What a service does with files: flushes, large reads, opening, a log's commits, holding many open, and `qpair/fs`.
// npm run bench -- --suite=files [--rounds=9] [--seconds=2] [--row=TEXT]
import { parseArgs } from 'node:util';
import { withScratchDirectory } from '#lib/workload/plan/scratch.js';
import { CPU_ROWS } from '../files/cpu.js';
import { MEMORY_ROW } from '../files/memory.js';
import { OVERLAP_ROWS } from '../files/overlap.js';
import { SWAP_ROWS } from '../files/swap.js';
import { printTable } from '../rounds.js';
import { noteSkipped, selectRows } from '../rows.js';

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const { values } = parseArgs({ args, options: { rounds: text('9'), seconds: text('2'), row: text('') } });
  const setup = { rounds: Number(values.rounds), seconds: Number(values.seconds) };
  const table: string[][] = [];
  for (const row of selectRows([...OVERLAP_ROWS, ...CPU_ROWS, MEMORY_ROW, ...SWAP_ROWS], values.row)) {
    const missing = await row.missing?.();
    if (missing !== undefined) {
      noteSkipped(row.name, missing);
      continue;
    }
    console.error(`${row.name}...`);
    try {
      const cells = await withScratchDirectory(undefined, (directory) => row.measure({ ...setup, directory }));
      table.push([row.name, ...cells]);
    } catch (error) {
      // The other rows take minutes, so one failure does not discard them.
      console.error(`"${row.name}" failed: ${error instanceof Error ? error.message : error}`);
      process.exitCode = 1;
    }
  }
  if (table.length > 0) printTable(['Work', 'qpair', 'Beside', 'Ratio'], table);
}
