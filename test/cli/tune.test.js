import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runCli } from '../support/child.js';
import { openForTest } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';

const directory = scratchDirectory();
const QUICK = ['--iodepth=4', '--runtime=20ms'];

test("it finds an emulated drive's gap, plots it, and gives settings that open() takes", async () => {
  const page = join(directory, 'tune.html');
  const drive = 'sim:latency=100us,iops=1k';
  const child = await runCli(['tune', drive, ...QUICK, '--output-format=json', `--html=${page}`]);
  expect(child.status).toBe(0);
  const { format, policy, cannot_tell, gaps, thresholds } = JSON.parse(child.stdout);
  expect(format).toBe(1);
  expect(gaps[0].percentiles_ns[50] / 1e6).toBeCloseTo(1, 0);
  // Whether it can tell depends on the machine. test/studies/advice.test.js has both cases, on given figures.
  if (cannot_tell === null) expect(policy.deltaNs).toBeGreaterThanOrEqual(gaps[0].percentiles_ns[90]);
  expect(thresholds.map((point) => point.threshold)).toEqual([1, 2]);
  expect((await openForTest(drive, { policy })).info.policy).toBe('cinterrupts');
  const html = readFileSync(page, 'utf8');
  expect(html).toMatch(/a threshold of \d+.*Gaps between completions.*<svg.*IOPS by threshold.*aria-label="bar"/s);
  expect(html).not.toContain('█');
});

test('the threshold is the first whose IOPS are within 5% of the best, and its CPU within 25% of the least', async () => {
  const child = await runCli(['tune', 'sim:iops=20k', '--iodepth=32', '--runtime=20ms', '--output-format=json']);
  const { policy, cannot_tell, thresholds, plateau_threshold } = JSON.parse(child.stdout);
  expect(thresholds.map(({ threshold }) => threshold)).toEqual([1, 2, 4, 8, 16]);
  const fast = thresholds.filter(({ iops }) => thresholds.every((other) => iops >= 0.95 * other.iops));
  const cheap = fast.find((point) => fast.every((other) => point.cpu_ns_per_io <= 1.25 * other.cpu_ns_per_io));
  expect([plateau_threshold, policy.threshold]).toEqual([
    fast[0].threshold,
    cannot_tell === null ? cheap.threshold : 32,
  ]);
});

test('it leaves a file as it was, and prints the call of open() for the settings that it chose', async () => {
  const path = join(directory, 'data.bin');
  const data = Buffer.alloc(1 << 20, 7);
  writeFileSync(path, data);
  const child = await runCli(['tune', path, ...QUICK]);
  expect(child.status).toBe(0);
  const [, threshold] = /a\sthreshold\sof\s(\d+)\.\n/.exec(child.stdout.split('== Verdict')[1]);
  const [, deltaUs] = /--policy=cinterrupts:delta=(\d+)us/.exec(child.stdout);
  expect(child.stdout).toContain(
    `open(target, { policy: { name: 'cinterrupts', deltaNs: ${deltaUs}000, threshold: ${threshold} } })`,
  );
  expect(readFileSync(path).equals(data)).toBe(true);
});

test('a missing file is not made', async () => {
  const path = join(directory, 'missing.bin');
  expect(await runCli(['tune', path])).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(path) });
  expect(existsSync(path)).toBe(false);
});

test.each([
  [['tune'], /tune needs a target/],
  [['tune', 'sim:', '--iodepth=1'], /--iodepth is '1'; give a whole number from 4/],
  [['tune', 'sim:', '--bs=1000'], /multiple of the 512-byte block/],
  [['simulate', '--figure=8'], /--figure is '8'/],
  [['simulate', '--figure=5', '--iodepth=8'], /leave out --iodepth/],
])('qpair %j is a wrong call', async (args, message) => {
  expect(await runCli(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test("simulate --figure puts our ratios beside the paper's", async () => {
  const { experiments } = JSON.parse((await runCli(['simulate', '--figure=7', '--output-format=json'])).stdout);
  const [{ strategies, ratios }] = experiments;
  const rate = (name) => strategies.find((strategy) => strategy.name === name).interrupts_per_second;
  const ours = rate('default') / rate('cint');
  expect(ratios).toEqual([{ metric: 'interrupts', of: 'default', over: 'cint', ours, paper: 2.7, fitted: false }]);
});

test('simulate --figure marks the fitted ratios, and says that it does not reproduce Figure 12', async () => {
  const page = join(directory, 'figures.html');
  const { stdout } = await runCli(['simulate', '--figure=all', '--output-format=json', `--html=${page}`]);
  const { experiments, warnings } = JSON.parse(stdout);
  const fitted = experiments.flatMap(({ figure, ratios }) => ratios.filter((one) => one.fitted).map(() => figure));
  expect(fitted).toEqual([5, 5, 5, 5, 5, 5, 9, 16, 16, 16, 16]);
  expect(warnings).toContainEqual(expect.stringMatching(/^the model does not reproduce Figure 12:/));
  const html = readFileSync(page, 'utf8');
  expect(html.match(/<td>fitted</g)).toHaveLength(11);
  expect(html.split('<h2>')[0]).toMatch(/Fitted ratios: 11 of 24.*does not reproduce Figure 12/s);
  expect((await runCli(['simulate', '--figure=5'])).stdout).toMatch(/adaptive \/ default +1\.60 +1\.60 +fitted/);
});
