// The rows that are fio jobs: 4 KiB random reads and writes.
import { open } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { withScratchFile } from '#lib/workload/plan/scratch.js';
import { atLeast } from '../bounds.js';
import { outputOf, withoutUring } from '../output.js';
import { alternate, ratio, tune } from '../rounds.js';
import { comparedCell, iopsCell } from './cells.js';
import { type FioEngine, type FioSetting, fioIops, fioSettings } from './fio.js';
import { loadIntoCache, type PeerJob, type PeerSetup, QPAIR_BENCH, runJob } from './job.js';

const NODE_FS = fileURLToPath(new URL('node-fs.js', import.meta.url));
export const SPAN_BYTES = 2 ** 30;
/** Buffered writes keep to a span that is too small for the kernel to throttle them for their dirty pages. */
const BUFFERED_SPAN_BYTES = 2 ** 28;
const TRIAL_SECONDS = 0.6;
const FS_THREADS = ['4', '16', '128'];

export interface FioRow {
  readonly name: string;
  /** fio's engine, and qpair's too. Beside `libaio`, qpair finds io_uring blocked and chooses for itself. */
  readonly engine: FioEngine;
  readonly depth: number;
  readonly direct: boolean;
  readonly writes?: true;
  /** How both sides wait, where that decides the result. Otherwise qpair sleeps, and fio does whatever is best. */
  readonly waits?: 'sleeping' | 'spinning';
  /** Whether `node:fs` runs too. */
  readonly hasFs?: true;
  /** The least IOPS that each interface should have, as multiples of fio's, and that promises should of `node:fs`. */
  readonly least: { loop: number; promise?: number; promiseOverFs?: number };
}

const DIRECT = { engine: 'io_uring', direct: true } as const;
const BLOCKED = { engine: 'libaio', direct: true } as const;
const BUFFERED = { engine: 'io_uring', direct: false } as const;

export const FIO_ROWS: readonly FioRow[] = [
  { name: 'Direct, depth 1', ...DIRECT, depth: 1, hasFs: true, least: { loop: 0.95, promise: 0.75 } },
  { name: 'Direct, depth 8', ...DIRECT, depth: 8, least: { loop: 1 } },
  { name: 'Direct, depth 128', ...DIRECT, depth: 128, hasFs: true, least: { loop: 1, promise: 0.9, promiseOverFs: 5 } },
  { name: 'Page cache, depth 128', ...BUFFERED, depth: 128, hasFs: true, least: { loop: 1.1, promise: 0.9 } },
  { name: '`null:`, depth 128', engine: 'null', direct: false, depth: 128, least: { loop: 2, promise: 0.5 } },
  { name: 'Direct writes, depth 32', ...DIRECT, depth: 32, writes: true, least: { loop: 1 } },
  { name: 'Buffered writes, `psync`', engine: 'psync', direct: false, depth: 1, writes: true, least: { loop: 0.9 } },
  { name: 'io_uring blocked, depth 1', ...BLOCKED, depth: 1, waits: 'sleeping', least: { loop: 0.9 } },
  { name: 'io_uring blocked, depth 1, spinning', ...BLOCKED, depth: 1, waits: 'spinning', least: { loop: 0.9 } },
  { name: 'io_uring blocked, depth 128', ...BLOCKED, depth: 128, least: { loop: 0.95 } },
];

export const FIO_COLUMNS = ['`Batch`', 'Promises', '`node:fs`', 'Promises over `node:fs`'];

async function nodeFsIops(job: PeerJob, threads: string, seconds: number): Promise<number> {
  const args = [job.target, job.sizeBytes, job.depth, seconds, Number(job.direct)].map(String);
  return Number(await outputOf([process.execPath, NODE_FS, ...args], { UV_THREADPOOL_SIZE: threads }));
}

/** Flushes what a run has written, so that its write-back does not fall on the next contender. */
async function settle({ direction, target }: PeerJob): Promise<void> {
  if (direction === 'read') return;
  const file = await open(target, 'r');
  await file.datasync().finally(() => file.close());
}

async function compare(row: FioRow, job: PeerJob, { rounds, seconds }: PeerSetup): Promise<string[]> {
  const { name, engine, least, hasFs, waits } = row;
  const isBlocked = engine === 'libaio';
  const command = isBlocked ? [...(await withoutUring()), ...QPAIR_BENCH] : QPAIR_BENCH;
  const qpairEngines = new Set<string | undefined>();
  const qpair = async (api: string) => {
    await settle(job);
    const own = [`--api=${api}`, ...(waits === 'spinning' ? ['--policy=poll'] : [])];
    const { iops, qpairEngine } = await runJob(command, isBlocked ? 'auto' : engine, job, seconds, own);
    qpairEngines.add(qpairEngine);
    return iops;
  };
  const fio = async (setting: FioSetting, runSeconds: number) => {
    await settle(job);
    return fioIops(engine, job, setting, runSeconds);
  };

  const hasPromises = engine !== 'psync';
  const tunesFs = hasFs && job.depth > 1;
  const settings = fioSettings(engine, job.depth).filter(({ spins }) => !waits || (waits === 'spinning') === !!spins);
  const setting = await tune(settings, (tried) => fio(tried, TRIAL_SECONDS));
  const threads = tunesFs ? await tune(FS_THREADS, (count) => nodeFsIops(job, count, TRIAL_SECONDS)) : FS_THREADS[0];
  const iops = await alternate(rounds, {
    loop: () => qpair('loop'),
    fio: () => fio(setting, seconds),
    promise: async () => (hasPromises ? qpair('promise') : NaN),
    untuned: async () => (tunesFs ? nodeFsIops(job, FS_THREADS[0], seconds) : NaN),
    fs: async () => (hasFs ? nodeFsIops(job, threads, seconds) : NaN),
  });

  const ranOn = isBlocked || engine === 'psync' ? ` (${[...qpairEngines].join(', ')})` : '';
  const cells = [
    name,
    `${iopsCell(iops.fio)} (${setting.label})`,
    comparedCell(`${name}: the batch over fio`, iops.loop, iops.fio, least.loop) + ranOn,
    hasPromises ? comparedCell(`${name}: promises over fio`, iops.promise, iops.fio, least.promise) : '',
  ];
  if (!hasFs) return [...cells, '', ''];
  const overFs = ratio(iops.promise, iops.fs);
  const untuned = tunesFs ? `; ${ratio(iops.promise, iops.untuned).toFixed(1)}x with its default 4 threads` : '';
  atLeast(`${name}: promises over node:fs`, overFs, least.promiseOverFs ?? 0);
  return [...cells, `${iopsCell(iops.fs)} (${threads} threads)`, `${overFs.toFixed(1)}x${untuned}`];
}

function shapeOf({ depth, direct }: FioRow, { cpu }: PeerSetup) {
  return { blockBytes: 4096, depth, direct, cpu };
}

/** Runs a row as reads of the first `sizeBytes` of `target`. */
export async function measureReads(
  row: FioRow,
  target: string,
  sizeBytes: number,
  setup: PeerSetup,
): Promise<string[]> {
  const job: PeerJob = { ...shapeOf(row, setup), direction: 'read', target, sizeBytes };
  if (!row.direct && row.engine !== 'null') await loadIntoCache(job);
  return compare(row, job, setup);
}

/** Runs a row as writes. It takes no target: it overwrites a scratch file of its own, which is fully written first. */
export function measureWrites(row: FioRow, setup: PeerSetup): Promise<string[]> {
  const sizeBytes = row.direct ? SPAN_BYTES : BUFFERED_SPAN_BYTES;
  return withScratchFile(sizeBytes, (target) =>
    compare(row, { ...shapeOf(row, setup), direction: 'write', target, sizeBytes }, setup),
  );
}
