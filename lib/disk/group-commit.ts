// A durable `writeMany`, which syncs once.
import { Op } from '../base/operations.js';
import { Mark } from '../base/request.js';
import type { DiskCore } from './core.js';
import type { Call } from './scheduling/call.js';
import type { Transfer } from './types.js';

/** Records that follow one another, and so make one write. */
interface RecordRun {
  readonly position: number;
  readonly buffers: Uint8Array[];
}

/** Reads and checks the records, and joins those that follow one another. It fills `lengths` with the length of each. */
function runsOf({ checker }: DiskCore, transfers: readonly Transfer[], lengths: number[]): RecordRun[] {
  const runs: RecordRun[] = [];
  let end = -1;
  for (const transfer of transfers) {
    const buffer = transfer?.buffer;
    const position = checker.record(buffer, transfer?.position);
    if (position === end) runs[runs.length - 1].buffers.push(buffer);
    else runs.push({ position, buffers: [buffer] });
    lengths.push(buffer.length);
    end = position + buffer.length;
  }
  return runs;
}

/**
 * Returns the calls that commit a group of records, and fills `lengths`. `begin` gives a call with the caller's options.
 *
 * If the records make several writes to a file or a block device, none of them is durable and a flush follows them. On
 * any other target each is durable by itself, for the reasons in `Split.start`.
 */
export function commitGroup(
  core: DiskCore,
  transfers: readonly Transfer[],
  begin: () => Call,
  lengths: number[],
): Call[] {
  const { checker, queue } = core;
  const writes: Call[] = [];
  // A closed disk or a wrong option is refused before any record.
  const first = begin();
  try {
    for (const { position, buffers } of runsOf(core, transfers, lengths)) {
      const write = writes.length === 0 ? first : begin();
      checker.vector(write, Op.write, buffers, position);
      write.weight = buffers.length;
      writes.push(write);
    }
  } catch (error) {
    for (const write of writes) write.releaseMemory();
    throw error;
  }
  // After a failed sync they stay durable, so that each is refused and writes nothing.
  if (writes.length === 1 || queue.backend.device.inode === undefined || queue.syncs.hasFailed) return writes;
  for (const write of writes) [write.durable, write.grouped] = [false, true];
  const flush = begin();
  checker.flush(flush);
  flush.mark = Mark.urgent;
  flush.weight = 0;
  queue.syncs.beginGroup();
  flush.onFinished(() => queue.syncs.endGroup(flush.error === undefined));
  return [...writes, flush];
}
