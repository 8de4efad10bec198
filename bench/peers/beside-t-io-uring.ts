// The rows where only the software's cost counts, as on a drive of millions of IOPS: 512-byte random reads of a small
// cached file. The peer is fio's t/io_uring, which records no latencies. qpair records every one.
import { parseCount } from '#lib/base/units.js';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { outputOf } from '../output.js';
import { alternate, tune } from '../rounds.js';
import { comparedCell, iopsCell } from './cells.js';
import { loadIntoCache, type PeerJob, type PeerSetup, QPAIR_BENCH, runJob } from './job.js';

const SIZE_BYTES = 2 ** 20;
const BATCHES = [1, 8, 16, 32, 64, 128];

export interface CachedRow {
  readonly name: string;
  readonly depth: number;
  /** The least IOPS that each interface should have, as multiples of t/io_uring's. */
  readonly least: { loop: number; promise: number };
}

export const CACHED_ROWS: readonly CachedRow[] = [
  { name: 'Cached, depth 1', depth: 1, least: { loop: 0.6, promise: 0.4 } },
  { name: 'Cached, depth 128', depth: 128, least: { loop: 0.9, promise: 0.6 } },
];

export const CACHED_COLUMNS = ['`t/io_uring`', '`Batch`', 'Promises'];

/** The IOPS of each of `seconds` whole seconds. The program registers its ring, file and buffers by default. */
async function iopsBySecond(program: string, job: PeerJob, batch: number, seconds: number): Promise<number[]> {
  const output = await outputOf([
    ...['taskset', '--cpu-list', job.cpu, program, '-O0', `-b${job.blockBytes}`, '-p0'],
    // It prints no figure for the last second of its run.
    ...[`-d${job.depth}`, `-s${batch}`, `-c${batch}`, `-r${seconds + 1}`, job.target],
  ]);
  const figures = [...output.matchAll(/^IOPS=([\d.]+[KM]?)/gm)].map(([, text]) => parseCount(text, 'IOPS'));
  // Its exit status is 0 even if it could not make its ring, or its reads failed.
  if (figures.length !== seconds || output.includes('IO errors')) throw new Error(`${program} failed:\n${output}`);
  return figures;
}

/** The first second is a warm-up. */
async function peerIops(program: string, job: PeerJob, batch: number, seconds: number): Promise<number> {
  const figures = (await iopsBySecond(program, job, batch, 1 + Math.ceil(seconds))).slice(1);
  return figures.reduce((sum, iops) => sum + iops) / figures.length;
}

/** `program` is the path of t/io_uring. */
export function measureCached(row: CachedRow, program: string, { rounds, seconds, cpu }: PeerSetup): Promise<string[]> {
  const { name, depth, least } = row;
  return withScratchFile(SIZE_BYTES, async (target) => {
    const job: PeerJob = {
      target,
      sizeBytes: SIZE_BYTES,
      direction: 'read',
      blockBytes: 512,
      depth,
      direct: false,
      cpu,
    };
    // t/io_uring opens its file with O_NOATIME. This flag spares qpair's reads the same check of the access time.
    await outputOf(['chattr', '+A', target]).catch(() =>
      console.error("note: only qpair's reads check the access time"),
    );
    await loadIntoCache(job);
    const batches = BATCHES.filter((size) => size <= depth);
    const batch = await tune(batches, async (size) => (await iopsBySecond(program, job, size, 1))[0]);
    const qpair = async (api: string) => (await runJob(QPAIR_BENCH, 'io_uring', job, seconds, [`--api=${api}`])).iops;
    const iops = await alternate(rounds, {
      loop: () => qpair('loop'),
      peer: () => peerIops(program, job, batch, seconds),
      promise: () => qpair('promise'),
    });
    return [
      name,
      `${iopsCell(iops.peer)} (batch ${batch})`,
      comparedCell(`${name}: the batch over t/io_uring`, iops.loop, iops.peer, least.loop),
      comparedCell(`${name}: promises over t/io_uring`, iops.promise, iops.peer, least.promise),
    ];
  });
}
