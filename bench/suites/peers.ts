// qpair beside fio, fio's t/io_uring and node:fs, on random reads and writes. It only reads a TARGET.
// npm run bench -- [TARGET] [--rounds=9] [--seconds=2] [--cpu=0] [--row=TEXT] [--t-io-uring=PATH]
import { accessSync, constants } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { open } from 'qpair';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { FIO_COLUMNS, FIO_ROWS, type FioRow, measureReads, measureWrites, SPAN_BYTES } from '../peers/beside-fio.js';
import { CACHED_COLUMNS, CACHED_ROWS, type CachedRow, measureCached } from '../peers/beside-t-io-uring.js';
import { fioVersion } from '../peers/fio.js';
import type { PeerSetup } from '../peers/job.js';
import { printTable } from '../rounds.js';
import { noteSkipped, selectRows } from '../rows.js';

async function besideFio(rows: FioRow[], given: string | undefined, setup: PeerSetup): Promise<void> {
  if (rows.length === 0) return;
  const version = await fioVersion();
  const table: string[][] = [];
  const reading = rows.filter(({ writes }) => !writes);
  const readAll = async (target: string) => {
    const disk = await open(target);
    await disk.close();
    for (const row of reading) {
      console.error(`${row.name}...`);
      table.push(await measureReads(row, target, Math.min(disk.info.size, SPAN_BYTES), setup));
    }
  };
  if (reading.length > 0) await (given === undefined ? withScratchFile(SPAN_BYTES, readAll) : readAll(given));
  for (const row of rows.filter(({ writes }) => writes)) {
    console.error(`${row.name}...`);
    if (given !== undefined) console.error(`note: "${row.name}" writes to a scratch file, and not to ${given}`);
    table.push(await measureWrites(row, setup));
  }
  printTable(['IOPS on one thread', version, ...FIO_COLUMNS], table);
}

async function besideTIoUring(rows: CachedRow[], program: string | undefined, setup: PeerSetup): Promise<void> {
  const table: string[][] = [];
  for (const row of rows) {
    if (program === undefined) {
      noteSkipped(row.name, "needs --t-io-uring=PATH, the t/io_uring program of fio's source tree");
      continue;
    }
    console.error(`${row.name}...`);
    table.push(await measureCached(row, program, setup));
  }
  if (table.length > 0) printTable(['512-byte reads a second', ...CACHED_COLUMNS], table);
}

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const optional = { type: 'string' } as const;
  const options = { rounds: text('9'), seconds: text('2'), cpu: text('0'), row: text(''), 't-io-uring': optional };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const setup = { rounds: Number(values.rounds), seconds: Number(values.seconds), cpu: values.cpu };
  const program = values['t-io-uring'] === undefined ? undefined : resolve(values['t-io-uring']);
  // A wrong path should fail now, and not after all of fio's rows.
  if (program !== undefined) accessSync(program, constants.X_OK);
  const selected = selectRows([...FIO_ROWS, ...CACHED_ROWS], values.row);
  const isSelected = (row: FioRow | CachedRow) => selected.includes(row);
  await besideFio(FIO_ROWS.filter(isSelected), positionals[0], setup);
  await besideTIoUring(CACHED_ROWS.filter(isSelected), program, setup);
}
