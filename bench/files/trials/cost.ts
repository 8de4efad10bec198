/** The mean cost of one step of a trial. */
export interface StepCost {
  readonly elapsedNs: number;
  /** The CPU time of all the process's threads, which include io_uring's workers. */
  readonly cpuNs: number;
}

/** Calls `work` twice, the first time to warm up. It goes on until `endMs`, and resolves to the steps that it took. */
export async function costOfWork(seconds: number, work: (endMs: number) => Promise<number>): Promise<StepCost> {
  await work(performance.now() + seconds * 1000);
  const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
  const steps = await work(startMs + seconds * 1000);
  const { user, system } = process.cpuUsage(startUsage);
  return { elapsedNs: ((performance.now() - startMs) * 1e6) / steps, cpuNs: ((user + system) * 1000) / steps };
}

/** Repeats `step`, one at a time. It warms up for as long again. */
export function costOfStep(seconds: number, step: () => Promise<unknown>): Promise<StepCost> {
  return costOfWork(seconds, async (endMs) => {
    let steps = 0;
    do {
      await step();
      steps++;
    } while (performance.now() < endMs);
    return steps;
  });
}
