// Reads a job's steady state from a saved result, ours or fio's.

import { type SteadyStateSettings, steadyCriterion } from '../../workload/jobs/fields/steady-state.js';
import { duration } from '../../workload/jobs/values.js';
import type { SteadySample } from '../../workload/results/steady-criterion.js';
import type { Field } from './field.js';
import type { SavedSteadyState } from './result.js';

const amounts = (list: Field): number[] => list.items().map((item) => item.amount());

function readSamples(ends: readonly number[], columns: Field): SteadySample[] {
  const [iops, bytes, latencies] = [columns.get('iops'), columns.first('bw_bytes', 'bw'), columns.get('lat_ns')].map(
    amounts,
  );
  return ends.map((endNs, at) => ({
    endNs,
    iops: iops[at] ?? 0,
    bytesPerSecond: bytes[at] ?? 0,
    latencyNs: latencies[at] ?? 0,
  }));
}

function readOurSamples(columns: Field): SteadySample[] {
  const ends = amounts(columns.get('end_ms')).map((ms) => ms * 1e6);
  return readSamples(ends, columns);
}

/** Parses an option that fio took. fio takes some texts that qpair does not, and those read as undefined. */
function leniently<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

/** fio saves only the last window, with no times, and fills it with zeros if the job ended too soon. */
function readFioWindow(data: Field, settings: SteadyStateSettings, runtimeNs: number, isAttained: boolean) {
  const iops = amounts(data.get('iops'));
  const taken = Math.round((runtimeNs - settings.rampNs) / settings.intervalNs);
  const count = isAttained || taken > iops.length ? iops.length : iops.findLastIndex((rate) => rate > 0) + 1;
  const endNs = Math.max(runtimeNs, count * settings.intervalNs);
  const ends = Array.from({ length: count }, (_, at) => endNs - (count - 1 - at) * settings.intervalNs);
  return readSamples(ends, data);
}

/** `rampOption` is the job's `steadystate_ramp_time` as it was typed, which is the only record of it in fio's JSON. */
export function readSavedSteadyState(job: Field, runtimeNs: number, rampOption = '0'): SavedSteadyState | undefined {
  const [fio, ours] = [job.get('steadystate'), job.get('qpair').get('steady_state')];
  // fio writes the key even for a `steadystate_duration` that has no criterion, with a limit of 0 on the bandwidth.
  if (!fio.present || (fio.get('ss').text() === 'bw:0.000000' && !ours.present)) return undefined;
  // Every limit is saved as a plain number of the metric's unit.
  const criterion = leniently(() => steadyCriterion(fio.get('ss').text(), 'ss'));
  if (criterion === undefined) throw fio.get('ss').wrong('a criterion such as iops:2%');
  const isAttained = fio.get('attained').amount() > 0;
  const positive = (field: Field) => {
    if (field.amount() < 1e-3) throw field.wrong('a number above 0');
    return field.amount();
  };
  if (ours.present) {
    const [windowNs, intervalNs] = ['window_ms', 'interval_ms'].map((key) => positive(ours.get(key)) * 1e6);
    const settings = { ...criterion, windowNs, intervalNs, rampNs: ours.get('ramp_ms').amount() * 1e6 };
    const [window, series] = [ours.get('window'), ours.get('series')].map(readOurSamples);
    return { settings, isAttained, runtimeNs, window, series };
  }
  const windowNs = positive(fio.get('duration')) * 1e9;
  const intervalNs = windowNs / (fio.get('data').get('iops').items().length || 1);
  const rampNs = leniently(() => duration('s')(rampOption, 'steadystate_ramp_time')) ?? 0;
  const settings = { ...criterion, windowNs, intervalNs, rampNs };
  const window = readFioWindow(fio.get('data'), settings, runtimeNs, isAttained);
  return { settings, isAttained, runtimeNs, window, series: [] };
}
