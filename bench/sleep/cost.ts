// A worker that times one policy with no device. Each policy gets its own, as a program's code sees only one.
import { getHeapStatistics } from 'node:v8';
import { parentPort, workerData } from 'node:worker_threads';
import { Op } from '#lib/base/operations.js';
import { Mark, Wait, WaitMode } from '#lib/base/request.js';
import { median } from '#lib/base/statistics.js';
import { system } from '#lib/base/system.js';
import { choosePolicy } from '#lib/policies/index.js';

export interface PolicyCost {
  ns: number;
  bytes: number;
}

const IOS = 600_000;
const ROUNDS = 9;
const SLEEP: WaitMode = WaitMode.sleep;
const { name, depth } = workerData;

const policy = choosePolicy(name).create({ depth, wakeCostNs: () => 20_000 });
const wait = new Wait();
const found = new Int32Array(depth);
const dueNs = new Float64Array(depth);
const latenciesNs = Float64Array.from({ length: 1024 }, (_, at) => 200_000 + 10_000 * Math.sin(at * at));
const state = { submitted: 0, oldest: 0 };

function submit(slot: number): void {
  policy.submitted(slot, Op.read, 4096, Mark.none, wait);
  dueNs[slot] = wait.nowNs + latenciesNs[state.submitted++ & 1023];
}

/** One turn of a driver, on a drive that completes in order. Its own few steps are charged to the policy. */
function turn(): void {
  const { oldest } = state;
  wait.mode = SLEEP;
  wait.untilNs = Infinity;
  policy.plan(wait, 1);
  const due = dueNs[oldest];
  const sleeps = wait.mode === SLEEP && wait.untilNs < Infinity;
  const endNs = sleeps || wait.untilNs < due ? wait.untilNs : due;
  if (endNs > wait.nowNs) wait.nowNs = endNs;
  found[0] = oldest;
  if (policy.looked(found, due <= wait.nowNs ? 1 : 0, wait) === 0) return;
  submit(oldest);
  state.oldest = (oldest + 1) & (depth - 1);
}

function runRound(): void {
  for (const end = state.submitted + IOS; state.submitted < end; ) turn();
}

for (let slot = 0; slot < depth; slot++) submit(slot);
const rounds = Array.from({ length: ROUNDS }, (): PolicyCost => {
  const heapBytes = getHeapStatistics().used_heap_size;
  const { cpuNs } = system().threadUsage();
  runRound();
  return {
    ns: (system().threadUsage().cpuNs - cpuNs) / IOS,
    // A collection shrinks the heap, and only allocation brings one on.
    bytes: Math.abs(getHeapStatistics().used_heap_size - heapBytes) / IOS,
  };
});
parentPort?.postMessage({ ns: median(rounds.map(({ ns }) => ns)), bytes: median(rounds.map(({ bytes }) => bytes)) });
