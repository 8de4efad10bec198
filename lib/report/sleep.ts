import { formatDuration, formatSize } from '../base/units.js';
import type { SleepStats } from '../policies/sleepers.js';
import { formatShare } from './render/document.js';

const LARGEST_BUCKET_BYTES = 65_536;

/** It goes with any CPU figure of a sleeping policy that comes from a device model. */
export const EVEN_LATENCY_WARNING =
  "pas takes more CPU as latency gets less even, the queue deeper and wake-ups slower, so a model's figure may not " +
  'hold for your drive; run qpair compare on the drive itself';

const isRecord = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;
const hasNumbers = (value: unknown, ...keys: string[]) =>
  isRecord(value) && keys.every((key) => typeof value[key] === 'number');

/** The figures may come from a saved result, so nothing about them is taken on trust. */
function isSleepStats(stats: unknown): stats is SleepStats {
  if (!isRecord(stats) || !hasNumbers(stats, 'ios', 'overShare') || !Array.isArray(stats.buckets)) return false;
  const modes = stats.modes ?? {};
  return (
    stats.buckets.every((bucket) => hasNumbers(bucket, 'sizeBytes', 'sleepNs') && typeof bucket.op === 'string') &&
    isRecord(modes) &&
    Object.values(modes).every((mode) => hasNumbers(mode, 'timeNs'))
  );
}

/**
 * What `lhp`, `pas` or `dpas` counted, as names and values for a report. It is empty for any other policy's figures.
 */
export function sleepFacts(stats: unknown): [name: string, value: string][] {
  if (!isSleepStats(stats)) return [];
  const facts = stats.buckets.map(({ op, sizeBytes, sleepNs }): [string, string] => [
    `sleep, ${op} ${formatSize(sizeBytes)}${sizeBytes === LARGEST_BUCKET_BYTES ? ' or more' : ''}`,
    formatDuration(sleepNs),
  ]);
  facts.push(['OVER', `${formatShare(stats.overShare)} of ${stats.ios} sleeps`]);
  if (typeof stats.timerFailures === 'number') facts.push(['timer failures', String(stats.timerFailures)]);
  const modes = Object.entries(stats.modes ?? {});
  const totalNs = modes.reduce((sum, [, { timeNs }]) => sum + timeNs, 0);
  if (totalNs > 0) {
    facts.push([
      'time by mode',
      modes.map(([name, { timeNs }]) => `${name} ${formatShare(timeNs / totalNs)}`).join(', '),
    ]);
  }
  return facts;
}
