import { open } from 'qpair';
import { costOfStep, type StepCost } from './cost.js';

export interface FlushTrial {
  readonly paths: readonly string[];
  readonly engine: 'auto' | 'threads';
  readonly seconds: number;
}

/** A step flushes all the files at once. `steps` includes those of the warm-up. */
export async function flushes({ paths, engine, seconds }: FlushTrial): Promise<StepCost & { steps: number }> {
  const disks = await Promise.all(paths.map((path) => open(path, { write: true, engine })));
  let steps = 0;
  const cost = await costOfStep(seconds, () => {
    steps++;
    return Promise.all(disks.map((disk) => disk.flush()));
  });
  for (const disk of disks) await disk.close();
  return { ...cost, steps };
}
