// Draws the plots of docs/policies.md from simulations, which give the same files on any machine. Build first.
import { mkdirSync, writeFileSync } from 'node:fs';
import { parseDrive } from '#lib/drive-model/settings.js';
import { choosePolicy } from '#lib/policies/index.js';
import { renderSvg } from '#lib/report/render/chart.js';
import { chart } from '#lib/report/render/document.js';
import { onSameAxes, timelineChart } from '#lib/report/simulation.js';
import { makeRequests } from '#lib/simulation/requests.js';
import { simulate } from '#lib/simulation/simulate.js';
import { summarize } from '#lib/simulation/summary.js';

const FOLDER = new URL('../docs/plots/', import.meta.url);

/**
 * @param {string} policy
 * @param {string} target
 * @param {number} wakeNs
 */
function run(policy, target, wakeNs) {
  const requests = makeRequests(5000, { readShare: 1, sizes: [4096], seed: 1 });
  return simulate(choosePolicy(policy), { drive: parseDrive(target), requests, depth: 1, wakeNs });
}

const [shelving, recovery] = onSameAxes(
  ['lhp', 'pas'].map((policy) => {
    const { timeline } = run(policy, 'sim:latency=400us,jitter=5%,step=1000ios:100us', 2000);
    return timelineChart(`${policy} on a drive that gets faster (simulated)`, timeline);
  }),
);

const tradeOff = chart({
  title: 'A 200 µs drive and a 30 µs wake-up (simulated)',
  x: { label: 'CPU', unit: 'share', domain: [0, 1.1] },
  y: { label: 'mean latency', unit: 'ns', domain: [190_000, 240_000] },
  series: ['interrupt', 'pas', 'lhp', 'dpas', 'poll'].map((name) => {
    const summary = summarize(name, run(name, 'sim:latency=200us,jitter=5%', 30_000));
    return { name, style: 'dots', points: [[summary.cpu_share, summary.mean_latency_ns]] };
  }),
});

mkdirSync(FOLDER, { recursive: true });
for (const [name, plot] of Object.entries({ 'lhp-step': shelving, 'pas-step': recovery, 'latency-cpu': tradeOff })) {
  writeFileSync(new URL(`${name}.svg`, FOLDER), `${renderSvg(plot)}\n`);
}
