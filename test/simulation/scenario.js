import { parseDrive } from '#lib/drive-model/settings.js';
import { makeRequests } from '#lib/simulation/requests.js';
import { simulate } from '#lib/simulation/simulate.js';

/** Runs a policy in virtual time on a `sim:` model, or on a list of latencies in ns. */
export function runOn(choice, source, { ios, depth = 1, wakeNs = 0, sizes = [4096], readShare = 1 } = {}) {
  const traceNs = typeof source === 'string' ? undefined : Float64Array.from(source);
  const drive = parseDrive(traceNs ? 'sim:' : source);
  const requests = makeRequests(ios ?? traceNs.length, { readShare, sizes, seed: 1 });
  return simulate(choice, { drive, traceNs, requests, depth, wakeNs });
}

export const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
