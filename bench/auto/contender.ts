// A worker that reads under one policy whenever it is asked to. Each policy gets its own, as a program's code sees only one.
import { parentPort, workerData } from 'node:worker_threads';
import { type Disk, open, type PolicyOption } from 'qpair';
import { nowNs, system } from '#lib/base/system.js';

export interface GridRun {
  readonly target: string;
  readonly depth: number;
  readonly api: 'loop' | 'promises';
  readonly forNs: number;
}

export interface GridReading {
  /** From a request's call to its delivery, which by Little's law is the depth over the throughput. */
  readonly meanNs: number;
  /** The thread's CPU time for each request. */
  readonly cpuNs: number;
  /** Under `auto`, the way that it had settled on. */
  readonly way: unknown;
}

const BLOCK_BYTES = 4096;
/** A large prime stride visits the blocks in an order that defeats merging and read-ahead. */
const STRIDE = 104_729;
const { policy, cpu }: { policy: PolicyOption; cpu: number } = workerData;
const state = { block: 0, blocks: 0, sent: 0, isOver: false };
let opened: { key: string; disk: Disk; buffers: Buffer[] } | undefined;

function nextPosition(): number {
  state.sent++;
  state.block = (state.block + STRIDE) % state.blocks;
  return state.block * BLOCK_BYTES;
}

/** Reading the clock for each request would be much of the cost of a fast one, so only slot 0 does. */
function goesOn(slot: number, endNs: number): boolean {
  if (slot === 0 && nowNs() >= endNs) state.isOver = true;
  return !state.isOver;
}

function readInLoop(disk: Disk, buffers: Buffer[], endNs: number): void {
  const batch = disk.batch();
  for (let slot = 0; slot < buffers.length; slot++) batch.read(slot, buffers[slot], nextPosition());
  while (batch.inFlight > 0) {
    const count = batch.wait();
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      batch.result(slot);
      if (goesOn(slot, endNs)) batch.read(slot, buffers[slot], nextPosition());
    }
  }
  batch.close();
}

async function readByPromises(disk: Disk, buffer: Buffer, slot: number, endNs: number): Promise<void> {
  do await disk.read(buffer, nextPosition());
  while (goesOn(slot, endNs));
}

/** The disk stays open from one run of a cell to the next, so that a policy keeps what it has learnt. */
async function measure({ target, depth, api, forNs }: GridRun): Promise<GridReading> {
  const key = `${target} ${depth} ${api}`;
  if (opened?.key !== key) {
    await opened?.disk.close();
    const disk = await open(target, { policy });
    opened = { key, disk, buffers: Array.from({ length: depth }, () => disk.allocate(BLOCK_BYTES)) };
  }
  const { disk, buffers } = opened;
  Object.assign(state, { blocks: Math.floor(disk.info.size / BLOCK_BYTES), sent: 0, isOver: false });
  const startCpuNs = system().threadUsage().cpuNs;
  const startNs = nowNs();
  if (api === 'loop') readInLoop(disk, buffers, startNs + forNs);
  else await Promise.all(buffers.map((buffer, slot) => readByPromises(disk, buffer, slot, startNs + forNs)));
  const meanNs = ((nowNs() - startNs) * depth) / state.sent;
  return { meanNs, cpuNs: (system().threadUsage().cpuNs - startCpuNs) / state.sent, way: disk.stats().policy.way };
}

system().setAffinity([cpu]);
parentPort?.on('message', async (run: GridRun) => parentPort?.postMessage(await measure(run)));
