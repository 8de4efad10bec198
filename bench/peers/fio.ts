// How fio is run, and the settings among which it is tuned.
import { outputOf } from '../output.js';
import { type PeerJob, runJob } from './job.js';

export type FioEngine = 'io_uring' | 'libaio' | 'psync' | 'null';

export interface FioSetting {
  readonly label: string;
  readonly options: readonly string[];
  /** Whether fio spins while it waits. */
  readonly spins?: true;
}

/** By depth: fio's batch to submit, and its least to reap. */
const BATCHES: Record<number, string[]> = {
  1: ['1:1'],
  8: ['1:1', '2:1', '2:2', '4:1', '4:4', '8:1', '8:8'],
  32: ['1:1', '4:1', '8:1', '8:8', '16:16', '32:1', '32:32'],
  128: ['1:1', '8:1', '16:16', '32:1', '32:32', '64:64', '128:128'],
};
/**
 * Unaligned buffers can halve the speed of the kernel's copy. qpair does not time submission apart, so fio need not.
 */
const TUNING = ['--iomem_align=4096', '--clocksource=cpu', '--disable_slat=1'];

export async function fioVersion(): Promise<string> {
  const version = await outputOf(['fio', '--version']).catch(() => {
    throw new Error('the comparison needs fio; install it ("apt install fio")');
  });
  return version.trim();
}

export function fioSettings(engine: FioEngine, depth: number): FioSetting[] {
  if (engine === 'psync') return [{ label: 'psync', options: [] }];
  const batching = (batch: string) => {
    const [submit, least] = batch.split(':');
    return [
      `--iodepth_batch_submit=${submit}`,
      `--iodepth_batch_complete_min=${least}`,
      `--iodepth_batch_complete_max=${depth}`,
    ];
  };
  const registered = engine === 'io_uring' ? ['--fixedbufs', '--registerfiles'] : [];
  const sleeping = BATCHES[depth].map((batch) => ({
    label: `batch ${batch}`,
    options: [...registered, ...batching(batch)],
  }));
  if (engine !== 'libaio') return sleeping;
  // fio reaps in user space only if its least to reap is 0. It then spins on the ring, and never sleeps.
  const spinning = BATCHES[depth]
    .filter((batch) => batch.endsWith(':1'))
    .map((batch) => batch.replace(/1$/, '0'))
    .map((batch) => ({
      label: `batch ${batch}, \`userspace_reap\``,
      options: ['--userspace_reap', ...batching(batch)],
      spins: true as const,
    }));
  return [...sleeping, ...spinning];
}

export async function fioIops(engine: FioEngine, job: PeerJob, setting: FioSetting, seconds: number): Promise<number> {
  return (await runJob(['fio'], engine, job, seconds, [...TUNING, ...setting.options])).iops;
}
