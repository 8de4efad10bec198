import { type Disk, type OpenOptions, open } from 'qpair';
import { quantile } from '#lib/base/statistics.js';
import { nowNs, system } from '#lib/base/system.js';

export interface Reading {
  meanNs: number;
  medianNs: number;
  p99Ns: number;
  iops: number;
  /** The share of one CPU that the thread used. */
  cpu: number;
}

export interface Run {
  target: string;
  policy: NonNullable<OpenOptions['policy']>;
  promises: boolean;
  /** Long enough for `lhp` to pass its first epochs. */
  warmUpNs: number;
  forNs: number;
  /** Called as the measured part begins. */
  onStart?(): void;
}

const BLOCK_BYTES = 4096;
/** A large prime stride visits the blocks in an order that defeats read-ahead. */
const STRIDE = 104_729;
const latenciesNs = new Float64Array(2 ** 20);
let block = 0;

async function readFor(disk: Disk, buffer: Buffer, promises: boolean, forNs: number): Promise<Float64Array> {
  const blocks = Math.floor(disk.info.size / BLOCK_BYTES);
  let count = 0;
  let lastNs = nowNs();
  for (const endNs = lastNs + forNs; lastNs < endNs && count < latenciesNs.length; count++) {
    block = (block + STRIDE) % blocks;
    if (promises) await disk.read(buffer, block * BLOCK_BYTES);
    else disk.readSync(buffer, block * BLOCK_BYTES);
    const doneNs = nowNs();
    latenciesNs[count] = doneNs - lastNs;
    lastNs = doneNs;
  }
  return latenciesNs.subarray(0, count);
}

/** 4 KiB reads, one at a time, through the public calls. */
export async function measureReads({ target, policy, promises, warmUpNs, forNs, onStart }: Run): Promise<Reading> {
  const disk = await open(target, { policy });
  try {
    const buffer = disk.allocate(BLOCK_BYTES);
    await readFor(disk, buffer, promises, warmUpNs);
    onStart?.();
    const startCpuNs = system().threadUsage().cpuNs;
    const startNs = nowNs();
    const all = await readFor(disk, buffer, promises, forNs);
    const elapsedNs = nowNs() - startNs;
    const cpu = (system().threadUsage().cpuNs - startCpuNs) / elapsedNs;
    all.sort();
    const [medianNs, p99Ns] = [0.5, 0.99].map((share) => quantile(all, share));
    return { meanNs: elapsedNs / all.length, medianNs, p99Ns, iops: (1e9 * all.length) / elapsedNs, cpu };
  } finally {
    await disk.close();
  }
}

/** Work on the event loop that always has more to do, and yields after each slice. */
export class SlicedTask {
  #slices = 0;
  #startNs = nowNs();
  #next: NodeJS.Immediate;

  constructor(sliceNs: number) {
    const work = () => {
      for (const endNs = nowNs() + sliceNs; nowNs() < endNs; );
      this.#slices++;
      this.#next = setImmediate(work);
    };
    this.#next = setImmediate(work);
  }

  restart(): void {
    this.#slices = 0;
    this.#startNs = nowNs();
  }

  /** Returns its slices per second. */
  stop(): number {
    clearImmediate(this.#next);
    return (1e9 * this.#slices) / (nowNs() - this.#startNs);
  }
}
