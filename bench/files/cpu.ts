// The rows that compare the CPU time of a whole process with that of node:fs.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { median } from '#lib/base/statistics.js';
import { formatDuration } from '#lib/base/units.js';
import { atMost } from '../bounds.js';
import { alternate, ratio, tune } from '../rounds.js';
import { type FilesRow, runTrial } from './row.js';
import type { StepCost } from './trials/cost.js';

/** These rows give libuv's pool one request at a time, so more threads than its default cannot help. */
const FS_THREADS = ['1', '4'];
const TRIAL_SECONDS = 0.5;
const MAX_OPEN_RATIO = 1;
const MAX_COMMIT_RATIO = 0.7;

interface CpuContenders {
  qpair(seconds: number): Promise<StepCost>;
  fs(seconds: number, env: NodeJS.ProcessEnv): Promise<StepCost>;
}

export const cpu = (costs: StepCost[]) => costs.map(({ cpuNs }) => cpuNs);

export function cell(costs: StepCost[]): string {
  const elapsed = costs.map(({ elapsedNs }) => elapsedNs);
  return `${formatDuration(median(cpu(costs)))} of CPU in ${formatDuration(median(elapsed))}`;
}

function cpuRow(name: string, most: number, prepare: (path: string) => CpuContenders): FilesRow {
  return {
    name,
    async measure({ rounds, seconds, directory }) {
      const { qpair, fs } = prepare(join(directory, 'data'));
      const env = await tune(
        FS_THREADS.map((threads) => ({ UV_THREADPOOL_SIZE: threads })),
        async (tried) => -(await fs(TRIAL_SECONDS, tried)).cpuNs,
      );
      const { ours, theirs } = await alternate(rounds, { ours: () => qpair(seconds), theirs: () => fs(seconds, env) });
      const times = ratio(cpu(ours), cpu(theirs));
      atMost(`${name}: the CPU over that of node:fs`, times, most);
      return [cell(ours), `${cell(theirs)} (\`node:fs\`, a pool of ${env.UV_THREADPOOL_SIZE})`, `${times.toFixed(2)}x`];
    },
  };
}

function openCloseRow(write: boolean): FilesRow {
  return cpuRow(`Open and close, ${write ? 'writable' : 'read-only'}`, MAX_OPEN_RATIO, (path) => {
    writeFileSync(path, Buffer.alloc(4096, 'data'));
    return {
      qpair: (seconds) => runTrial('openClose', { library: 'qpair', path, write, seconds }),
      fs: (seconds, env) => runTrial('openClose', { library: 'node:fs', path, write, seconds }, env),
    };
  });
}

function groupCommitRow(direct: boolean, method: 'writev' | 'writeMany'): FilesRow {
  return cpuRow(`Group commit, ${direct ? 'direct' : 'buffered'}, ${method}`, MAX_COMMIT_RATIO, (path) => ({
    qpair: (seconds) => runTrial('groupCommit', { method, path, direct, seconds }),
    fs: (seconds, env) => runTrial('groupCommit', { method: 'node:fs', path, direct, seconds }, env),
  }));
}

export const CPU_ROWS: readonly FilesRow[] = [
  openCloseRow(false),
  openCloseRow(true),
  ...[false, true].flatMap((direct) => [groupCommitRow(direct, 'writev'), groupCommitRow(direct, 'writeMany')]),
];
