// The rows that show whether slow requests overlap.
import { median } from '#lib/base/statistics.js';
import { formatCount, formatDuration } from '#lib/base/units.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, ratio } from '../rounds.js';
import { type FilesRow, type FilesSetup, runTrial } from './row.js';

const FAULTY_DEVICE = new URL('../../../test/support/faulty-device.js', import.meta.url);
const FILES = 8;
const FLUSH_MS = 10;
const MIN_FLUSH_RATIO = 0.9;
const MAX_READ_RATIO = 1.2;

interface SlowDevice {
  readonly target: string;
  slow(ms: number, options: { ops: string[] }): void;
  state(): { flush: number };
  remove(): Promise<void>;
}

function faultyDevices(): Promise<{
  missingCapability(kind: 'fuse'): string | undefined;
  createFaultyDevice(options: { kind: 'fuse'; sizeBytes: number }): Promise<SlowDevice>;
}> {
  return import(FAULTY_DEVICE.href);
}

async function flushesPerSecond(devices: SlowDevice[], engine: 'auto' | 'threads', seconds: number): Promise<number> {
  const countFlushes = () => devices.reduce((sum, device) => sum + device.state().flush, 0);
  const before = countFlushes();
  const { elapsedNs, steps } = await runTrial('flushes', {
    paths: devices.map(({ target }) => target),
    engine,
    seconds,
  });
  const seen = countFlushes() - before;
  if (seen < steps * FILES) throw new Error(`the devices saw ${seen} of ${steps * FILES} flushes`);
  return (FILES * 1e9) / elapsedNs;
}

/**
 * Each file is a FUSE file with a server of its own. Flushes of one FUSE file would queue for its inode's lock, and
 * those of one block device would be merged, whatever the engine did.
 */
async function measureFlushes({ rounds, seconds }: FilesSetup): Promise<string[]> {
  const { createFaultyDevice } = await faultyDevices();
  const devices: SlowDevice[] = [];
  try {
    while (devices.length < FILES) devices.push(await createFaultyDevice({ kind: 'fuse', sizeBytes: 2 ** 20 }));
    for (const device of devices) device.slow(FLUSH_MS, { ops: ['flush'] });
    const { ours, pool } = await alternate(rounds, {
      ours: () => flushesPerSecond(devices, 'auto', seconds),
      pool: () => flushesPerSecond(devices, 'threads', seconds),
    });
    const times = ratio(ours, pool);
    atLeast("the rate of flushes over the thread pool's", times, MIN_FLUSH_RATIO);
    // The ratio means little unless the thread pool's own flushes overlap.
    atLeast("the thread pool's mean of flushes in flight", (median(pool) * FLUSH_MS) / 1000, 0.7 * FILES);
    const rate = (values: number[]) => `${formatCount(median(values))} a second`;
    return [rate(ours), `${rate(pool)} (the thread pool)`, `${times.toFixed(2)}x`];
  } finally {
    for (const device of devices) await device.remove();
  }
}

async function measureLargeRead({ rounds, seconds }: FilesSetup): Promise<string[]> {
  const time = async (isSplitByCaller: boolean) =>
    (await runTrial('largeRead', { isSplitByCaller, seconds })).elapsedNs;
  const { one, eight } = await alternate(rounds, { one: () => time(false), eight: () => time(true) });
  const times = ratio(one, eight);
  atMost('the time of a 1 MiB read over that of eight reads', times, MAX_READ_RATIO);
  return [
    formatDuration(median(one)),
    `${formatDuration(median(eight))} (eight reads at once)`,
    `${times.toFixed(2)}x`,
  ];
}

export const OVERLAP_ROWS: readonly FilesRow[] = [
  {
    name: `Flushes of ${FILES} files at once, ${FLUSH_MS} ms each`,
    missing: async () => (await faultyDevices()).missingCapability('fuse'),
    measure: measureFlushes,
  },
  { name: 'A 1 MiB read where the limit is 128 KiB', measure: measureLargeRead },
];
