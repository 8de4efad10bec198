// The latency of small urgent reads beside bulk writes, on loopback: our host on one core, and `qpair serve` on another.
//   --bulk=64 (KiB) --depth=32 (of the writes) --gap=200 (µs between reads) --rounds=15 --ms=400
import { parseArgs } from 'node:util';
import type { Disk } from 'qpair';
import { median, quantile } from '#lib/base/statistics.js';
import { nowNs } from '#lib/base/system.js';
import { atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';
import { type Rig, SIZE_BYTES, startRig, stopRig } from '../tcp/targets.js';

const URGENT = { annotation: 'urgent' } as const;
const READ_BYTES = 4096;
const SHARED = 'pinof, one connection';
const OWN = 'pinof, a connection for urgent requests';

const CONTENDERS = {
  "The paper's i10": 'batching=i10&send-early=0/urgent-queue=0',
  'i10 with the early rules': 'batching=i10/urgent-queue=0',
  [SHARED]: 'batching=pinof/urgent-queue=0',
  [OWN]: 'batching=pinof',
};

interface MixedLoad {
  bulkBytes: number;
  depth: number;
  gapNs: number;
}

/** Keeps `depth` writes in flight, and makes one read at a time. */
function measure(disk: Disk, { bulkBytes, depth, gapNs }: MixedLoad, ms: number) {
  const buffers = [...Array.from({ length: depth }, () => disk.allocate(bulkBytes)), disk.allocate(READ_BYTES)];
  const batch = disk.batch();
  const somewhere = (bytes: number) => Math.floor((Math.random() * SIZE_BYTES) / bytes) * bytes;
  const latenciesNs: number[] = [];
  const startNs = nowNs();
  let [now, sentNs, dueNs, writes] = [startNs, 0, startNs, 0];
  for (let slot = 0; slot < depth; slot++) batch.write(slot, buffers[slot], somewhere(bulkBytes));
  while (batch.inFlight > 0) {
    const goesOn = now - startNs < ms * 1e6;
    if (goesOn && now >= dueNs) {
      [sentNs, dueNs] = [nowNs(), Infinity];
      batch.read(depth, buffers[depth], somewhere(READ_BYTES), READ_BYTES, URGENT);
    }
    const count = batch.wait(1);
    now = nowNs();
    for (let index = 0; index < count; index++) {
      const slot = batch.completed[index];
      batch.result(slot);
      if (slot === depth) {
        latenciesNs.push(now - sentNs);
        dueNs = now + gapNs;
      } else {
        writes++;
        if (goesOn) batch.write(slot, buffers[slot], somewhere(bulkBytes));
      }
    }
  }
  batch.close();
  for (const buffer of buffers) disk.release(buffer);
  const sorted = Float64Array.from(latenciesNs).sort();
  return { p50: quantile(sorted, 0.5), p99: quantile(sorted, 0.99), bulk: (writes * bulkBytes) / (now - startNs) };
}

export async function run(args: string[]): Promise<void> {
  const option = (fallback: string) => ({ type: 'string', default: fallback }) as const;
  const { values } = parseArgs({
    args,
    options: { bulk: option('64'), depth: option('32'), gap: option('200'), rounds: option('15'), ms: option('400') },
  });
  const load = { bulkBytes: Number(values.bulk) * 1024, depth: Number(values.depth), gapNs: Number(values.gap) * 1000 };
  const rigs: Record<string, Rig> = {};
  try {
    for (const [name, settings] of Object.entries(CONTENDERS)) {
      rigs[name] = await startRig(settings);
      measure(rigs[name].disk, load, 500);
    }
    const runners = Object.keys(rigs).map((name) => [
      name,
      async () => measure(rigs[name].disk, load, Number(values.ms)),
    ]);
    const runs = await alternate<string, ReturnType<typeof measure>>(
      Number(values.rounds),
      Object.fromEntries(runners),
    );
    const column = (name: string, key: 'p50' | 'p99' | 'bulk') => runs[name].map((result) => result[key]);
    const versus = (name: string, key: 'p99' | 'bulk') => ratio(column(name, key), column(SHARED, key));
    printTable(
      ['', 'Median, µs', 'p99, µs', 'Writes, GB/s', 'p99 ÷ one connection', 'Writes ÷ one connection'],
      Object.keys(rigs).map((name) => [
        name,
        ...(['p50', 'p99'] as const).map((key) => (median(column(name, key)) / 1000).toFixed(0)),
        median(column(name, 'bulk')).toFixed(2),
        ...(['p99', 'bulk'] as const).map((key) => `${versus(name, key).toFixed(2)}x`),
      ]),
    );
    atMost('The p99 with a connection for urgent requests', versus(OWN, 'p99'), 0.5);
  } finally {
    for (const rig of Object.values(rigs)) await stopRig(rig);
  }
}
