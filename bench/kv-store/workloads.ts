import { randomBytes } from 'node:crypto';
import { quantile } from '#lib/base/statistics.js';
import { toLines } from '../../examples/kv-store/server.js';
import type { DumpOptions, Store } from '../../examples/kv-store/store.js';

/** As in the paper's KVell runs: 24-byte keys in items of 1 KiB, and scans of 16. */
const KEYS = Array.from({ length: 100_000 }, (_, index) => ['user', String(index).padStart(20, '0')].join(''));
const VALUE = randomBytes(1000);
const SCAN_KEYS = 16;
export const CLIENTS = 64;
export const CLIENTS_BESIDE_DUMP = 4;

export interface Figures {
  perSecond: number;
  p99Us: number;
  /** Keys a second that a dump got through meanwhile. */
  dumpedPerSecond?: number;
}

/** Zipf-like, with an exponent of 1. The multiplier scatters the popular keys over the log. */
function pickKey(): string {
  return KEYS[(Math.floor(KEYS.length ** Math.random()) * 48_271) % KEYS.length];
}

type Operation = (store: Store) => Promise<unknown>;

const get: Operation = (store) => store.get(pickKey());
const scan: Operation = (store) => store.scan(pickKey(), SCAN_KEYS);

function withUpdates(share: number, other: Operation): Operation {
  return (store) => (Math.random() < share ? store.put(pickKey(), VALUE) : other(store));
}

export async function fill(store: Store): Promise<void> {
  for (let first = 0; first < KEYS.length; first += 1000) {
    // Out of order, so that neighbours in a scan are not neighbours on the disk.
    const keys = Array.from({ length: 1000 }, (_, index) => KEYS[((first + index) * 7919) % KEYS.length]);
    await Promise.all(keys.map((key) => store.put(key, VALUE)));
  }
}

/** Each client starts its next operation as the last one ends. Every operation is timed. */
async function drive(store: Store, operation: Operation, clients: number, ms: number): Promise<Figures> {
  const latenciesMs: number[] = [];
  const startMs = performance.now();
  const client = async () => {
    for (let beforeMs = startMs; beforeMs < startMs + ms; ) {
      await operation(store);
      const afterMs = performance.now();
      latenciesMs.push(afterMs - beforeMs);
      beforeMs = afterMs;
    }
  };
  await Promise.all(Array.from({ length: clients }, client));
  const perSecond = (latenciesMs.length / (performance.now() - startMs)) * 1000;
  return { perSecond, p99Us: quantile(Float64Array.from(latenciesMs).sort(), 0.99) * 1000 };
}

async function getsDuringDump(store: Store, options: DumpOptions, ms: number): Promise<Figures> {
  const endMs = performance.now() + ms;
  let dumped = 0;
  const dump = async () => {
    for (;;) {
      for await (const entries of store.dump(options)) {
        Buffer.from(toLines(entries));
        dumped += entries.length;
        if (performance.now() >= endMs) return;
      }
    }
  };
  const [figures] = await Promise.all([drive(store, get, CLIENTS_BESIDE_DUMP, ms), dump()]);
  return { ...figures, dumpedPerSecond: (dumped / ms) * 1000 };
}

export const WORKLOADS = {
  A: (store, ms) => drive(store, withUpdates(0.5, get), CLIENTS, ms),
  B: (store, ms) => drive(store, withUpdates(0.05, get), CLIENTS, ms),
  C: (store, ms) => drive(store, get, CLIENTS, ms),
  E: (store, ms) => drive(store, withUpdates(0.05, scan), CLIENTS, ms),
  noDump: (store, ms) => drive(store, get, CLIENTS_BESIDE_DUMP, ms),
  urgentDump: (store, ms) => getsDuringDump(store, { annotation: 'urgent', giveWay: false }, ms),
  unmarkedDump: (store, ms) => getsDuringDump(store, { giveWay: false }, ms),
  backgroundDump: (store, ms) => getsDuringDump(store, {}, ms),
} satisfies Record<string, (store: Store, ms: number) => Promise<Figures>>;

export type WorkloadName = keyof typeof WORKLOADS;
