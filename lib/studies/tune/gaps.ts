// Measures the gaps between a drive's completions, by polling it.

import { unsupported } from '../../base/errors.js';
import { nowNs, system } from '../../base/system.js';
import type { Disk } from '../../index.js';
import { ReadLoop } from '../read-loop.js';

/** The gaps between completions, when requests are submitted `batch` at a time. */
export interface Gaps {
  readonly batch: number;
  /** In rising order. */
  readonly gapsNs: Float64Array;
}

const MIN_GAPS = 100;
const MAX_GAPS = 2 ** 20;
/** How much longer a slow drive is given to reach `MIN_GAPS`. */
const MAX_EXTRA_NS = 5e9;
/** After a look this long, it is worth a system call to ask whether the thread was preempted. */
const LONG_LOOK_NS = 200_000;

/** Turns the looks of a polling loop into gaps between completions. */
class GapRecorder {
  readonly gapsNs: number[] = [];
  lookedNs = nowNs();
  #lastNs: number | undefined;
  #preemptions = system().threadUsage().involuntarySwitches;

  /** Completions that one look finds together are spread evenly over the time since the last look. */
  looked(found: number): void {
    const previousNs = this.lookedNs;
    this.lookedNs = nowNs();
    const spanNs = this.lookedNs - previousNs;
    if (spanNs > LONG_LOOK_NS && this.#wasPreempted()) {
      this.#lastNs = undefined;
      return;
    }
    for (let index = 1; index <= found; index++) {
      const arrivedNs = previousNs + (spanNs * index) / found;
      if (this.#lastNs !== undefined) this.gapsNs.push(arrivedNs - this.#lastNs);
      this.#lastNs = arrivedNs;
    }
  }

  #wasPreempted(): boolean {
    const before = this.#preemptions;
    this.#preemptions = system().threadUsage().involuntarySwitches;
    return this.#preemptions > before;
  }
}

/** Polls a full queue of random reads, which it submits `size` at a time. */
export function measureGaps(disk: Disk, blockBytes: number, runtimeNs: number, size: number): Gaps {
  const { target, depth } = disk.info;
  const loop = new ReadLoop(disk, blockBytes);
  const free = Array.from({ length: depth }, (_, slot) => slot);
  const recorder = new GapRecorder();
  const startNs = recorder.lookedNs;
  const wantsMore = (count: number, elapsedNs: number) =>
    count < MIN_GAPS ? elapsedNs < runtimeNs + MAX_EXTRA_NS : count < MAX_GAPS && elapsedNs < runtimeNs;
  try {
    while (wantsMore(recorder.gapsNs.length, recorder.lookedNs - startNs)) {
      for (const slot of free.length >= size ? free.splice(-size) : []) loop.stage(slot);
      const found = loop.reap(0);
      recorder.looked(found);
      free.push(...loop.batch.completed.subarray(0, found));
    }
  } finally {
    loop.close();
  }
  const { gapsNs } = recorder;
  if (gapsNs.length < MIN_GAPS) {
    throw unsupported(`${target} gave only ${gapsNs.length} gaps to measure`, 'raise --runtime, or use a faster drive');
  }
  return { batch: size, gapsNs: Float64Array.from(gapsNs).sort() };
}
