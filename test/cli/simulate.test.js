import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const directory = scratchDirectory();

function saved(name, text) {
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}

async function policiesOf(...args) {
  const { status, stdout, stderr } = await runCli(['simulate', '--output-format=json', ...args]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return JSON.parse(stdout).policies;
}

test('undersleep and oversleep are sums over the total device latency', async () => {
  // PAS sleeps 100 and 101 ns, and wakes 2 µs later: 7,900 ns early, then 1,101 ns late.
  const trace = saved('two.txt', '10\n1\n');
  const [pas, poll, interrupt] = await policiesOf('--trace', trace, '--wake=2us', '--policy=pas,poll,interrupt');
  expect(pas).toMatchObject({ policy: 'pas', ios: 2, overs: 1 });
  expect(pas.undersleep).toBeCloseTo(7900 / 11_000, 9);
  expect(pas.oversleep).toBeCloseTo(1101 / 11_000, 9);
  expect(poll).toMatchObject({ overs: 0, undersleep: 1, oversleep: 0, cpu_share: 1 });
  expect(interrupt).toMatchObject({ overs: 2, undersleep: 0, oversleep: 4000 / 11_000, wakeups: 2 });
});

test('the same call gives the same result, for each policy that it lists', async () => {
  const list = 'lhp,pas:maxUp=0.02,minUp=0.002,dpas:theta=3,coalesce,adaptive,cinterrupts';
  const args = ['sim:tlc', '--iodepth=8', '--bs=4k,64k', '--rwmixread=70', '--ios=2k', `--policy=${list}`];
  const [first, second] = await Promise.all([policiesOf(...args), policiesOf(...args)]);
  expect(second).toEqual(first);
  expect(first.map(({ policy }) => policy).slice(0, 3)).toEqual(['lhp', 'pas:maxUp=0.02,minUp=0.002', 'dpas:theta=3']);
  expect(first.map(({ ios }) => ios)).toEqual(Array(6).fill(2048));
  expect(first[1].stats.buckets).toHaveLength(4);
});

test("pas's CPU rises with the spread of latency, the depth and the cost of waking, and the report warns of it", async () => {
  const even = 'sim:latency=200us,jitter=5%';
  const cases = [[even], ['sim:latency=200us,jitter=50%'], [even, '--iodepth=32'], [even, '--wake=50us']];
  const runs = await Promise.all(cases.map((words) => runCli(['simulate', ...words, '--policy=pas'])));
  const shares = runs.map(({ stdout }) => Math.round(/pas has .* for ([\d.]+)% of a core/.exec(stdout)[1]));
  // These are the figures of docs/simulation.md.
  expect(shares).toEqual([5, 31, 79, 29]);
  expect(runs[0].stdout).toContain('Warning: pas takes more CPU as latency gets less even');
});

test("the page has a plot for each policy, and the trace's name stays text", async () => {
  const page = join(directory, 'page.html');
  const trace = saved('<b>.txt', '100\n'.repeat(300));
  const { stdout } = await runCli(['simulate', `--trace=${trace}`, '--policy=lhp,dpas', `--html=${page}`]);
  const html = readFileSync(page, 'utf8');
  expect(html.match(/<figure>/g)).toHaveLength(2);
  for (const line of ['device latency', 'sleep', 'observed latency']) expect(html).toContain(`>${line}<`);
  expect(html).not.toContain('<b>');
  expect(stdout).toMatch(/sleep, read 4 KiB.*OVER.*timer failures +0.*time by mode +normal/s);
  expect(html.split('<h2>')[0]).toMatch(/The lowest latency: .*The least CPU: .*Warning: CPU here is only/s);
});

test.concurrent.each([
  [() => [`--trace=${saved('bad.txt', '120\n130\nslow\n')}`], /bad.txt', line 3: 'slow' is not a latency/],
  [() => [`--trace=${saved('in.txt', '120\n')}`, `--html=${join(directory, 'in.txt')}`], /is also --trace/],
  [() => ['trace.txt'], /give --trace=FILE/],
  [() => ['--policy=hybrid'], /cannot be simulated/],
  [() => ['--ios=0'], /--ios is '0'; give a whole number from 1/],
])('wrong call %# exits with 2', async (args, message) => {
  expect(await runCli(['simulate', ...args()])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(message),
  });
});
