import { Op } from '../base/operations.js';
import { RandomStream } from '../drive-model/random.js';
import type { Trace } from '../drive-model/trace/index.js';

/** The direction and size of each request of a simulation, indexed by its number. */
export interface Requests {
  readonly ops: Uint8Array;
  readonly lengths: Int32Array;
}

export interface Mix {
  readonly readShare: number;
  /** Each is as likely as the others. */
  readonly sizes: readonly number[];
  readonly seed: number;
}

/** `count` requests: those of a trace that has them, over again if need be, or else drawn from `mix`. */
export function makeRequests(count: number, mix: Mix, traced?: Trace['requests']): Requests {
  const random = new RandomStream(mix.seed, 3);
  const ops = new Uint8Array(count);
  const lengths = new Int32Array(count);
  for (let index = 0; index < count; index++) {
    const writes = traced?.writes[index % traced.writes.length] ?? random.next() >= mix.readShare;
    ops[index] = writes ? Op.write : Op.read;
    // A fio log of averages gives the size as 0.
    lengths[index] =
      traced?.lengths[index % traced.lengths.length] || mix.sizes[Math.floor(random.next() * mix.sizes.length)];
  }
  return { ops, lengths };
}
