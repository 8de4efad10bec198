// The job that fio and `qpair bench` are both given. Both record the latency of every request.
import { createReadStream } from 'node:fs';
import { finished } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { outputOf } from '../output.js';

const CLI = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));

/** Random I/O on one pinned thread. */
export interface PeerJob {
  readonly target: string;
  readonly sizeBytes: number;
  readonly direction: 'read' | 'write';
  readonly blockBytes: number;
  readonly depth: number;
  readonly direct: boolean;
  readonly cpu: string;
}

export interface PeerSetup {
  readonly rounds: number;
  readonly seconds: number;
  readonly cpu: string;
}

export const QPAIR_BENCH = [process.execPath, CLI, 'bench'];

/** Runs the job under `command`, which is fio or qpair with its own options. It warms up for as long again. */
export async function runJob(
  command: readonly string[],
  engine: string,
  job: PeerJob,
  seconds: number,
  own: readonly string[],
): Promise<{ iops: number; qpairEngine: string | undefined }> {
  const time = `${Math.round(seconds * 1000)}ms`;
  const output = await outputOf([
    ...command,
    ...(job.direction === 'read' ? ['--readonly'] : []),
    ...['--output-format=json', '--name=peers', `--rw=rand${job.direction}`, `--bs=${job.blockBytes}`, '--norandommap'],
    ...[`--iodepth=${job.depth}`, `--size=${job.sizeBytes}`, `--cpus_allowed=${job.cpu}`, '--invalidate=0'],
    ...['--time_based', `--runtime=${time}`, `--ramp_time=${time}`, `--ioengine=${engine}`],
    ...(engine === 'null' ? [] : [`--filename=${job.target.replaceAll(':', '\\:')}`]),
    ...(job.direction === 'write' ? ['--overwrite=1'] : []),
    `--direct=${Number(job.direct)}`,
    ...own,
  ]);
  const [result] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  return { iops: result[job.direction].iops, qpairEngine: result.qpair?.engine };
}

export function loadIntoCache({ target, sizeBytes }: PeerJob): Promise<void> {
  return finished(createReadStream(target, { end: sizeBytes - 1 }).resume());
}
