import { Op } from '../base/operations.js';
import { Mark } from '../base/request.js';
import type { DiskCore } from './core.js';
import type { Call } from './scheduling/call.js';

/**
 * Turns checked, durable writes into calls that sync once. Records that follow one another become one write. If that
 * leaves several writes, none of them is durable, and a flush follows them. `buffers` has the buffer of each call.
 */
export function commitGroup(core: DiskCore, calls: readonly Call[], buffers: readonly Uint8Array[]): readonly Call[] {
  // Each is then refused, and writes nothing.
  if (core.queue.syncs.hasFailed) return calls;
  const { checker, scheduler } = core;
  const writes: Call[] = [];
  for (let first = 0, end = 1; first < calls.length; first = end++) {
    while (end < calls.length && calls[end].position === calls[end - 1].position + calls[end - 1].length) end++;
    const write = calls[end - 1];
    writes.push(write);
    if (end - first === 1) continue;
    for (let index = first; index < end; index++) calls[index].releaseMemory();
    checker.vector(write, Op.write, buffers.slice(first, end), calls[first].position);
    write.weight = end - first;
    for (let index = first; index < end - 1; index++) scheduler.giveBack(calls[index]);
  }
  if (writes.length === 1) return writes;
  for (const write of writes) write.durable = false;
  const flush = scheduler.take();
  checker.options(flush, undefined, Mark.urgent, false);
  checker.flush(flush);
  return [...writes, flush];
}
