import { schemeWith } from '../../backends/schemes.js';
import { nowNs } from '../../base/system.js';
import { type ReadSetup, WARM_UP_SHARE, withProfileLoop } from './probe.js';
import type { Survey } from './survey.js';
import type { LatencySplit } from './types.js';

interface Timing {
  readonly totalNs: number;
  readonly submitNs: number;
}

/**
 * Splits a read's latency between qpair, the kernel and the device. qpair's part is what the same loop takes on `null:`
 * (`empty`). The kernel's part is the extra time in the submit call, plus the time that polling saves over sleeping,
 * which is the cost of the wake-up. An engine in user space submits without the kernel, so its extra submit time counts
 * as qpair's. The remainder is the device's.
 */
export function splitLatency(engine: string, asleep: Timing, polled: Timing, empty: Timing): LatencySplit {
  const total = asleep.totalNs;
  const sendingNs = Math.max(0, asleep.submitNs - empty.submitNs);
  const inUserSpace = schemeWith(engine)?.usesKernel === false;
  const ours = engine === 'null' ? total : Math.min(total, empty.totalNs + (inUserSpace ? sendingNs : 0));
  const kernel = Math.min(total - ours, (inUserSpace ? 0 : sendingNs) + Math.max(0, total - polled.totalNs));
  return { total_ns: total, qpair_ns: ours, kernel_ns: kernel, device_ns: total - ours - kernel };
}

function time(probe: ReadSetup): Promise<Timing> {
  return withProfileLoop(probe, (reader) => {
    reader.timeSingles(nowNs() + probe.durationNs * WARM_UP_SHARE);
    return reader.timeSingles(nowNs() + probe.durationNs * (1 - WARM_UP_SHARE));
  });
}

export async function measureLatency(survey: Survey, engine: string): Promise<LatencySplit> {
  const empty = await time(await survey.step('latency with no device', { target: 'null:' }));
  const asleep = await time(await survey.step('latency'));
  const polled = await time(await survey.step('latency when polled', { policy: 'poll' }));
  return splitLatency(engine, asleep, polled, empty);
}
