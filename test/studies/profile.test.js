import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { splitLatency } from '#lib/studies/profile/latency.js';
import { workerCounts } from '#lib/studies/profile/scaling.js';
import { jointVerdict, kneeOf, verdictOf } from '#lib/studies/profile/verdict.js';
import { quietJsonOf, runCli } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

describe('the split of latency', () => {
  const timing = (totalNs, submitNs) => ({ totalNs, submitNs });
  const timings = [timing(100_000, 3200), timing(94_000, 3200), timing(300, 200)];

  it('gives the kernel the sending and the wake-up', () => {
    expect(splitLatency('io_uring', ...timings)).toEqual({
      total_ns: 100_000,
      qpair_ns: 300,
      kernel_ns: 9000,
      device_ns: 90_700,
    });
  });

  it('counts as ours the sending of a driver in user space', () => {
    expect(splitLatency('vfio', ...timings)).toMatchObject({ qpair_ns: 3300, kernel_ns: 6000 });
  });

  it('has no negative part when polling was slower, or the read was done inside the call', () => {
    const split = splitLatency('io_uring', timing(2000, 1990), timing(2500, 2400), timing(300, 200));
    expect(split).toEqual({ total_ns: 2000, qpair_ns: 300, kernel_ns: 1700, device_ns: 0 });
  });
});

describe('the verdict', () => {
  /** A drive of 100 µs and at most `limit` IOPS, behind a read that costs `costNs` at best. */
  function measured({ limit, costNs, point, workers = [1, 1] }) {
    const depths = [1, 2, 4, 8, 16, 32, 64, 128, 256].map((depth) => {
      const iops = Math.min(depth * 10_000, limit);
      return { depth, iops, cpu_share: 1, kernel_share: 0.9, ios_per_turn: 2, sleeps_per_turn: 1, ...point };
    });
    return {
      engine: 'io_uring',
      latency: { total_ns: 100_000, device_ns: 90_000 },
      costs: [{ path: 'direct', user_ns: 0, kernel_ns: costNs }],
      depths,
      knee_depth: kneeOf(depths),
      workers: workers.map((gain, index) => ({ count: index + 1, iops: gain * limit })),
    };
  }

  it.each([
    ['drive', 'a core that is busy only with wake-ups', { limit: 150_000, costNs: 2000 }],
    ['kernel', 'reads that fill a core at their cheapest', { limit: 480_000, costNs: 2000 }],
    ['cpu', 'the same in user code', { limit: 480_000, costNs: 2000, point: { kernel_share: 0.1 } }],
    [
      'kernel',
      'a thread that shares its core',
      { limit: 150_000, costNs: 2000, point: { ios_per_turn: 256, sleeps_per_turn: 0 } },
    ],
    ['platform', 'an idle thread that a second one doubles', { limit: 150_000, costNs: 2000, workers: [1, 1.9] }],
  ])('is %s for %s', (bottleneck, _, model) => {
    expect(verdictOf(measured(model), 4).bottleneck).toBe(bottleneck);
  });

  it.each([
    ['the drive or the kernel', { limit: 380_000, costNs: 2000 }],
    ['the kernel or the CPU', { limit: 480_000, costNs: 2000, point: { kernel_share: 0.52 } }],
    ['the path through one queue or the drive', { limit: 150_000, costNs: 2000, workers: [1, 1.35] }],
  ])('is a tie near the line between %s', (names, model) => {
    expect(verdictOf(measured(model), 4)).toEqual({
      bottleneck: 'unknown',
      cannot_tell: 'tie',
      text: expect.stringContaining(`qpair cannot tell whether the bottleneck is ${names}:`),
    });
  });

  it('marks the knee where the queue first holds the limit times the latency', () => {
    expect(measured({ limit: 150_000 }).knee_depth).toBe(16);
  });

  it('blames what devices share only if they do not add up and there is CPU to spare', () => {
    const drives = [{ bottleneck: 'drive' }, { bottleneck: 'drive' }];
    const joint = (share_of_linear, cpu_share) =>
      jointVerdict(drives, [{ count: 2, iops: 1, share_of_linear, cpu_share }], 2).bottleneck;
    expect([joint(0.95, 1), joint(0.5, 1), joint(0.5, 1.9)]).toEqual(['drive', 'platform', 'cpu']);
    expect(joint(0.76, 1)).toBe('unknown');
  });

  it("is unknown for several targets if one's is, unless they get in each other's way", () => {
    const each = [{ bottleneck: 'drive' }, { bottleneck: 'unknown' }];
    const joint = (share_of_linear) => jointVerdict(each, [{ count: 2, iops: 1, share_of_linear, cpu_share: 1 }], 2);
    expect([0.95, 0.76, 0.5].map((share) => joint(share).bottleneck)).toEqual(['unknown', 'unknown', 'platform']);
  });
});

it('tries a few numbers of workers, up to one a core', () => {
  expect([1, 2, 6, 64].map(workerCounts)).toEqual([[1], [1, 2], [1, 2, 3, 6], [1, 8, 16, 32, 64]]);
});

describe('qpair profile', () => {
  const profile = (...words) => quietJsonOf('profile', ...words);

  it('finds the limit and the latency of an emulated drive', async () => {
    const { targets } = await profile('sim:latency=2ms,iops=4k', '--runtime=2s');
    const [{ latency, depths, knee_depth }] = targets;
    // The machine may be busy, so the figures are judged here as if it were not.
    expect(verdictOf(targets[0], 2).bottleneck).toBe('drive');
    // A loaded machine can only add to a latency, and only move the knee to the right.
    expect(latency.device_ns).toBeGreaterThan(1.9e6);
    expect(knee_depth).toBeGreaterThanOrEqual(8);
    expect(depths.at(-1).iops).toBeGreaterThan(2 * depths[0].iops);
  });

  it('ends by blaming the CPU where there is no device, unless the machine is busy', async () => {
    const { status, stdout } = await runCli(['profile', 'null:', '--runtime=500ms']);
    expect(status).toBe(0);
    expect(stdout.split('== Verdict')[1]).toMatch(/^\s*(The bottleneck is the CPU\.|qpair cannot tell .* was busy)/);
  });

  it('compares the paths to a file, warns of its hole and leaves it as it was', async () => {
    const folder = scratchDirectory();
    const [path, page] = [join(folder, 'data.bin'), join(folder, 'profile.html')];
    writeFileSync(path, randomBytes(2 ** 20));
    truncateSync(path, 2 ** 21);
    const [content, { mtimeMs }] = [readFileSync(path), statSync(path)];
    const { targets, clock } = await profile(path, '--size=1g', '--invalidate', '--runtime=500ms', `--html=${page}`);
    const [{ costs, copy, warnings, raw_device }] = targets;
    const paths = [
      'direct 1',
      'direct 4',
      'direct 16',
      'direct 64',
      ...(raw_device ? ['raw 1'] : []),
      'buffered 1',
      'cached 1',
    ];
    expect(costs.map((cost) => `${cost.path} ${cost.batch}`)).toEqual(paths);
    expect(copy.method).toBe('page cache');
    expect(warnings).toContainEqual(expect.stringMatching(/holes/));
    expect(readFileSync(page, 'utf8')).toContain(
      clock.cycles_from === 'time' ? clock.why_no_counters : 'from hardware counters',
    );
    expect([readFileSync(path).equals(content), statSync(path).mtimeMs]).toEqual([true, mtimeMs]);
  });

  it('reads several targets together, a directory through a scratch file', async () => {
    const folder = scratchDirectory();
    const { devices, targets } = await profile('sim:', folder, '--size=1m', '--runtime=300ms');
    expect(devices.map(({ count }) => count)).toEqual([1, 2]);
    expect(devices[0].share_of_linear).toBe(1);
    expect(targets[1].costs.map(({ path }) => path)).toContain('buffered');
    expect(readdirSync(folder)).toEqual([]);
  });

  it.each([
    [['null:', '--bs=1000'], 2, /multiple of 512/],
    [['null:', 'absent.bin'], 2, /absent.bin/],
    [['sim:size=512'], 2, /less than one block/],
    [['sim:errors=100%'], 1, /emulated drive failed/],
  ])('refuses %j', async (words, status, message) => {
    expect(await runCli(['profile', ...words])).toMatchObject({
      status,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });
});
