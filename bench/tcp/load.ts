// A closed loop of random reads and writes on a `Batch`, with the latency of each.
import { readFileSync } from 'node:fs';
import type { Disk } from 'qpair';
import { quantile } from '#lib/base/statistics.js';
import { nowNs } from '#lib/base/system.js';
import { type RunningTarget, SIZE_BYTES } from './targets.js';

const MAX_SAMPLES = 1 << 21;

export interface TcpCell {
  depth: number;
  kib: number;
  /** In percent. */
  writes: number;
}

export interface TcpTrial {
  iops: number;
  meanNs: number;
  p99Ns: number;
  /** The share of the time that the target's thread ran. */
  targetBusy: number;
}

const latenciesNs = new Float64Array(MAX_SAMPLES);

/** Each request is replaced as it completes. */
export function measure({ child }: RunningTarget, disk: Disk, { depth, kib, writes }: TcpCell, ms: number): TcpTrial {
  const bytes = kib * 1024;
  const buffers = Array.from({ length: depth }, () => disk.allocate(bytes));
  const sentNs = new Float64Array(depth);
  const batch = disk.batch();
  const targetCpuNs = () => Number.parseInt(readFileSync(`/proc/${child.pid}/schedstat`, 'utf8'), 10);
  const startCpuNs = targetCpuNs();
  const startNs = nowNs();
  let now = startNs;
  const issue = (slot: number) => {
    const position = Math.floor((Math.random() * SIZE_BYTES) / bytes) * bytes;
    sentNs[slot] = now;
    if (Math.random() * 100 < writes) batch.write(slot, buffers[slot], position);
    else batch.read(slot, buffers[slot], position);
  };
  for (let slot = 0; slot < depth; slot++) issue(slot);
  let done = 0;
  while (batch.inFlight > 0 || done === 0) {
    const count = batch.wait(1);
    now = nowNs();
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      batch.result(slot);
      latenciesNs[done++] = now - sentNs[slot];
      if (now - startNs < ms * 1e6 && done + depth < MAX_SAMPLES) issue(slot);
    }
  }
  const targetBusy = (targetCpuNs() - startCpuNs) / (now - startNs);
  batch.close();
  for (const buffer of buffers) disk.release(buffer);
  const sorted = latenciesNs.subarray(0, done).sort();
  const meanNs = sorted.reduce((sum, ns) => sum + ns, 0) / done;
  return { iops: (done * 1e9) / (now - startNs), meanNs, p99Ns: quantile(sorted, 0.99), targetBusy };
}
