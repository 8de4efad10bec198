import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseHTML } from 'linkedom';
import { beforeAll, describe, expect, test } from 'vitest';
import { readCpuTimes } from '#lib/base/os/cpu-times.js';
import { system } from '#lib/base/system.js';
import { withBusyThreads } from '#lib/studies/compare/rounds.js';
import { isBusy, loadWarnings, worstLoad } from '#lib/studies/load.js';
import { quietJsonOf } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

describe("the kernel's counters", () => {
  function timesOf(files) {
    const root = scratchDirectory();
    for (const [path, text] of Object.entries(files)) {
      mkdirSync(dirname(join(root, path)), { recursive: true });
      writeFileSync(join(root, path), text);
    }
    return readCpuTimes(root);
  }

  test('are read as proc(5) lays them out, whatever a process is named', () => {
    const own = '7 (node) R 1 7 7 0 -1 4194304 9 9 9 9 30 20 5 5 20 0';
    const times = timesOf({
      'proc/stat': 'cpu  9 9 9 9 9 9 9 9 0 0\ncpu3 100 10 40 999 9 9 9 7 0 0\nintr 5',
      'proc/self/stat': own,
      'proc/7/stat': own,
      'proc/8/stat': '8 (a) R 1 (b) S 1 8 8 0 -1 4194304 9 9 9 9 1 2 3 4 20 0',
      'proc/9/stat': '9 (kworker/0:1H) I 2 0 0 0 -1 69238880 0 0 0 0 0 60 0 0 0 -20',
    });
    expect(times).toEqual({
      cpus: new Map([[3, { userNs: 1.1e9, systemNs: 4e8, stealNs: 7e7 }]]),
      ownUserNs: 3e8,
      ownSystemNs: 2e8,
      othersNs: 1e8,
      kernelThreadsNs: 6e8,
      throttledNs: 0,
    });
  });

  test.each([
    ['a cgroup above this one', '0::/pod/job', 'pod/cpu.stat', 'nr_throttled 9\nthrottled_usec 5000'],
    ["a container's own cgroup", '0::/', 'cpu.stat', 'throttled_usec 5000'],
    ['a cgroup of version 1', '5:cpuset:/\n4:cpu,cpuacct:/job\n0::/', 'cpu/job/cpu.stat', 'throttled_time 5000000'],
    ['a container of version 1', '4:cpu,cpuacct:/docker/1f', 'cpu/cpu.stat', 'throttled_time 5000000'],
  ])('include the throttling of %s', (_, groups, file, text) => {
    expect(timesOf({ 'proc/self/cgroup': groups, [`sys/fs/cgroup/${file}`]: text }).throttledNs).toBe(5e6);
  });

  test('count as 0 where they are hidden', () => {
    const samples = [0, 1e9].map((atNs) => ({ atNs, ...timesOf({}) }));
    expect(worstLoad(samples, [[0]])).toEqual({ rival_share: 0, steal_share: 0, throttled_share: 0 });
  });
});

describe('a machine', () => {
  /** Samples of a run, from what was used in each second of it. Each CPU has its user, system and stolen time. */
  function samplesOf(seconds) {
    return Array.from({ length: seconds.length + 1 }, (_, count) => {
      const sum = (of) => 1e9 * seconds.slice(0, count).reduce((all, second) => all + (of(second) ?? 0), 0);
      const cpus = [0, 1, 2, 3, 4, 5, 6, 7].map((cpu) => {
        const [userNs, systemNs, stealNs] = [0, 1, 2].map((at) => sum((second) => second.cpus?.[cpu]?.[at]));
        return [cpu, { userNs, systemNs, stealNs }];
      });
      const keys = ['ownUser', 'ownSystem', 'others', 'kernelThreads', 'throttled'];
      const totals = Object.fromEntries(keys.map((key) => [`${key}Ns`, sum((second) => second[key])]));
      return { atNs: count * 1e9, cpus: new Map(cpus), ...totals };
    });
  }
  const [TWO, EIGHT] = [2, 8].map((length) => Array.from({ length }, (_, cpu) => cpu));
  const RIVALS = { cpus: { 0: [1], 1: [1] }, ownUser: 0.5, others: 1.5 };
  const run = (busySeconds) => Array.from({ length: 20 }, (_, second) => (second < busySeconds ? RIVALS : {}));

  // biome-ignore format: one machine a line reads as a table
  test.each([
    ["the study's own threads fill every CPU", [{ cpus: { 0: [0.6, 0.4], 1: [1] }, ownUser: 1.6, ownSystem: 0.4 }], [TWO]],
    ['kernel threads do its I/O', [{ cpus: { 0: [0, 1] }, kernelThreads: 1 }], [TWO]],
    ['a container hides those kernel threads', [{ cpus: { 0: [0, 1] } }], [TWO]],
    ['rivals keep to CPUs that it may not use', [{ cpus: { 0: [0, 1], 5: [1] }, kernelThreads: 1, others: 1 }], [TWO]],
    ['one of eight CPUs has a rival', [{ cpus: { 5: [1] }, others: 1 }], [EIGHT, [0]]],
    ['rivals run for one second in twenty', run(1), [TWO]],
  ])('is quiet if %s', (_, seconds, cpuSets) => {
    expect(isBusy(worstLoad(samplesOf(seconds), cpuSets))).toBe(false);
  });

  // biome-ignore format: one machine a line reads as a table
  test.each([
    ['rivals spin', [RIVALS], [TWO], /other programs used 75%/],
    ['a container hides them', [{ ...RIVALS, others: 0 }], [TWO], /other programs used 75%/],
    ['they spin in the kernel', [{ cpus: { 0: [0, 1] }, others: 1 }], [TWO], /other programs used 50%/],
    ['one has the CPU that the study is pinned to', [{ cpus: { 5: [1] }, ownUser: 0.5 }], [EIGHT, [5]], /used 50%/],
    ['they run for a fifth of the time', run(4), [TWO], /other programs used 60%/],
    ['its one working CPU is stolen', [{ cpus: { 0: [0.6, 0, 0.4] }, ownUser: 0.6 }], [EIGHT], /withheld 40%/],
    ['a quota holds the study back', [{ throttled: 0.3 }], [EIGHT], /quota .* 30%/],
  ])('is busy if %s', (_, seconds, cpuSets, cause) => {
    expect(loadWarnings(worstLoad(samplesOf(seconds), cpuSets))).toEqual([expect.stringMatching(cause)]);
  });
});

describe('beside busy threads', () => {
  const directory = scratchDirectory();
  const pageOf = (command) => join(directory, `${command}.html`);
  const RUNS = {
    tune: ['sim:', '--iodepth=4', '--runtime=10ms'],
    compare: ['sim:', '--policy=poll,interrupt', '--rounds=1', '--runtime=400ms'],
    profile: ['sim:latency=20us,iops=500k', '--runtime=100ms'],
  };
  const found = {};

  // The commands run at once, on one CPU with two busy threads, so that those threads spin for as short a time as can be.
  beforeAll(async () => {
    const allowed = system().getAffinity();
    await withBusyThreads(2, allowed.at(-1), () => {
      // A child starts with the affinity of the thread that made it.
      system().setAffinity(allowed.slice(-1));
      const runs = Object.entries(RUNS).map(async ([command, words]) => {
        found[command] = await quietJsonOf(command, ...words, `--html=${pageOf(command)}`);
      });
      system().setAffinity(allowed);
      return Promise.all(runs);
    });
  });

  test.each(Object.keys(RUNS))('the page of %s starts by saying that it cannot tell, and why', (command) => {
    const { document } = parseHTML(readFileSync(pageOf(command), 'utf8'));
    const [answer, warning] = document.querySelector('section').children;
    expect(answer.textContent).toMatch(/^qpair cannot tell .*because the machine was busy/);
    expect(warning.textContent).toMatch(/^Warning: other programs used \d+% of the CPU time/);
    expect(found[command].load.rival_share).toBeGreaterThan(0.2);
  });

  test('tune gives the defaults', () => {
    const policy = { name: 'cinterrupts', deltaNs: 15_000, threshold: 32 };
    expect(found.tune).toMatchObject({ cannot_tell: 'busy', policy });
  });

  test('compare names the default policy', () => {
    const none = { policy: 'interrupt', within_noise: ['poll'], cannot_tell: 'busy' };
    expect(found.compare.recommended).toEqual({ latency: none, cpu: none });
  });

  test('profile does not blame the drive', () => {
    for (const { verdict } of [found.profile, ...found.profile.targets]) {
      expect(verdict).toMatchObject({ bottleneck: 'unknown', cannot_tell: 'busy' });
    }
  });
});
