// The CPU that a 4 KiB random read costs at depth 128, through the public batch interface and the real queue pair.
import { type Disk, open } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { nowNs, system } from '#lib/base/system.js';
import { InstantQueue, type Model, plugModel } from './instant.js';

export interface DriverSetup {
  readonly controllers: number;
  readonly policy: 'poll' | 'interrupt';
  /** How many completions each look finds. The article's loop found 30 to 50. */
  readonly perLook: number;
}

/** All for one I/O. */
export interface DriverCost {
  /** The thread's CPU time, with the controller's work in it. */
  readonly cpuNs: number;
  /** The same, less the time spent in the controller. */
  readonly driverNs: number;
  readonly submissionDoorbells: number;
  readonly completionDoorbells: number;
}

export const DEPTH = 128;
const BLOCK = 4096;
/** Under both policies a disk takes a single queue. */
const QUEUE_ID = 1;
const SLICE_IOS = 2 ** 18;
const WARM_SLICES = 2;

class Loop {
  controllerNs = 0;
  readonly disk: Disk;
  readonly #batch;
  readonly #buffers;
  readonly #model;
  readonly #queue: InstantQueue;
  readonly #blockMask: number;
  #random = 1;

  constructor(model: Model, disk: Disk) {
    this.disk = disk;
    this.#model = model;
    this.#queue = new InstantQueue(model, QUEUE_ID);
    this.#blockMask = disk.info.size / BLOCK - 1;
    this.#batch = disk.batch();
    this.#buffers = Array.from({ length: DEPTH }, () => disk.allocate(BLOCK));
    for (let slot = 0; slot < DEPTH; slot++) this.#send(slot);
    this.#batch.submit();
  }

  /** Returns how many reads completed, and sends as many. */
  turn(perLook: number): number {
    const batch = this.#batch;
    const startNs = nowNs();
    this.#queue.complete(perLook);
    this.controllerNs += nowNs() - startNs;
    const count = batch.wait(0);
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      if (batch.result(slot) !== BLOCK) throw new Error('a read came back short');
      this.#send(slot);
    }
    batch.submit();
    return count;
  }

  async close(): Promise<void> {
    this.#queue.complete(DEPTH);
    this.#batch.close();
    await this.disk.close();
    this.#model.stop();
  }

  #send(slot: number): void {
    this.#random = (Math.imul(this.#random, 1664525) + 1013904223) | 0;
    this.#batch.read(slot, this.#buffers[slot], ((this.#random >>> 8) & this.#blockMask) * BLOCK);
  }
}

function runSlice(loops: readonly Loop[], perLook: number): DriverCost {
  const sum = (read: (loop: Loop) => number) => loops.reduce((total, loop) => total + read(loop), 0);
  const totals = () => [
    sum((loop) => loop.controllerNs),
    sum((loop) => loop.disk.stats().engine.submissionDoorbells),
    sum((loop) => loop.disk.stats().engine.completionDoorbells),
  ];
  const before = totals();
  const startNs = system().threadUsage().cpuNs;
  let ios = 0;
  while (ios < SLICE_IOS) for (const loop of loops) ios += loop.turn(perLook);
  const cpuNs = (system().threadUsage().cpuNs - startNs) / ios;
  const [controllerNs, submissionDoorbells, completionDoorbells] = totals().map(
    (total, at) => (total - before[at]) / ios,
  );
  return { cpuNs, driverNs: cpuNs - controllerNs, submissionDoorbells, completionDoorbells };
}

export function medianCost(costs: readonly DriverCost[]): DriverCost {
  const of = (key: keyof DriverCost) => median(costs.map((cost) => cost[key]));
  return {
    cpuNs: of('cpuNs'),
    driverNs: of('driverNs'),
    submissionDoorbells: of('submissionDoorbells'),
    completionDoorbells: of('completionDoorbells'),
  };
}

/** The median of `slices` runs of a quarter of a million reads. */
export async function measureCost({ controllers, policy, perLook }: DriverSetup, slices: number): Promise<DriverCost> {
  const start = async () => {
    const model = await plugModel();
    return { model, disk: await open(model.target, { depth: DEPTH, policy }) };
  };
  const opened = await Promise.all(Array.from({ length: controllers }, start));
  const loops = opened.map(({ model, disk }) => new Loop(model, disk));
  const costs = Array.from({ length: WARM_SLICES + slices }, () => runSlice(loops, perLook));
  await Promise.all(loops.map((loop) => loop.close()));
  return medianCost(costs.slice(WARM_SLICES));
}
