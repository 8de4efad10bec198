// Verification of a write that was cut short, with patterns, and with a backlog.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { FIO_CONVENTIONS } from '#lib/workload/jobs/conventions.js';
import { bench, benchJobs } from '../cli/bench-support.js';
import { scratchDirectory } from '../support/scratch.js';
import { runModel } from '../workload/model.js';

const BLOCK = 4096;
const JOB = '--name=j --filename=data --size=1m --verify=crc32c --iodepth=4';
const STATE = 'local-j-0-verify.state';

function change(path, edit) {
  const bytes = readFileSync(path);
  edit(bytes);
  writeFileSync(path, bytes);
}

/** A drive in memory, on which several jobs can run one after another. */
function drive() {
  const bytes = new Uint8Array(2 ** 20);
  const store = ({ op, position, length }, buffer) => {
    if (op === 'read') buffer.set(bytes.subarray(position, position + length));
    if (op === 'write') bytes.set(buffer.subarray(0, length), position);
  };
  return {
    bytes,
    run: (options, epoch) => runModel({ size: '1m', verify: 'crc32c', iodepth: 4, ...options }, { store, epoch }),
  };
}

describe('verify_only after a write that was cut short', () => {
  const countsOf = ({ result: { verification, error } }) => [
    verification.badBlocks,
    verification.unwrittenBlocks,
    error?.code,
  ];

  test.each([{ rw: 'write' }, { rw: 'randwrite' }, { rw: 'randwrite', loops: 2 }, { rw: 'write', bs: 512 }])(
    'tells blocks that were never written from damaged ones: %j',
    async (job) => {
      const { bytes, run } = drive();
      const { requests } = await run({ ...job, do_verify: 0, number_ios: 100, loops: 1 });
      const [{ position, length }, left] = [requests[50], 2 ** 20 / requests[0].length - 100];
      expect(countsOf(await run({ ...job, verify_only: 1 }))).toEqual([0, left, 'ENODATA']);
      bytes.fill(0, position, position + length);
      const damaged = await run({ ...job, verify_only: 1 });
      expect(countsOf(damaged)).toEqual([1, left, 'EILSEQ']);
      expect(damaged.result.verification.listed[0]).toMatchObject({ position, kind: 'corrupt' });
    },
  );

  test.each([{ rw: 'write', bs: 512 }, { rw: 'randwrite' }, { rw: 'randwrite', loops: 3 }])(
    'does so for a rewrite too: %j',
    async (job) => {
      const { bytes, run } = drive();
      await run({ ...job, loops: 1 }, 1000);
      const old = bytes.slice();
      // What a job that is killed leaves is the start of what it would have written.
      const { requests } = await drive().run({ ...job, do_verify: 0 }, 2000);
      const perPass = requests.length / (job.loops ?? 1);
      const cut = requests.length - perPass + 100;
      let writes = 0;
      const store = ({ position, length }, buffer) =>
        void (writes++ < cut && bytes.set(buffer.subarray(0, length), position));
      await runModel({ size: '1m', verify: 'crc32c', iodepth: 4, ...job, do_verify: 0 }, { store, epoch: 2000 });
      expect(countsOf(await run({ ...job, verify_only: 1 }))).toEqual([0, perPass - 100, 'ENODATA']);
      const { position, length } = requests[cut - 50];
      bytes.set(old.subarray(position, position + length), position);
      expect(countsOf(await run({ ...job, verify_only: 1 }))).toEqual([1, perPass - 100, 'EILSEQ']);
    },
  );

  test('counts every stale block, and counts unwritten ones as errors that it carried on after', async () => {
    const { bytes, run } = drive();
    const job = { rw: 'write', bs: 512 };
    await run(job, 1000);
    const old = bytes.slice(512, 1501 * 512);
    await run(job, 2000);
    bytes.set(old, 512);
    expect(countsOf(await run({ ...job, rw: 'read' }))).toEqual([1500, 0, 'EILSEQ']);
    await run(job, 3000);
    bytes.fill(0, 2 ** 19);
    const { result } = await run({ ...job, verify_only: 1, continue_on_error: 'verify' });
    expect(result.forgiven).toMatchObject({ count: 1024, first: { code: 'ENODATA' } });
  });

  test('allows for requests that were in flight, and calls a torn block corrupt', async () => {
    const { bytes, run } = drive();
    await run({ rw: 'write', do_verify: 0, number_ios: 100 });
    bytes.fill(0, 97 * BLOCK, 98 * BLOCK).fill(0, 99 * BLOCK + 512, 100 * BLOCK);
    expect(countsOf(await run({ rw: 'write', verify_only: 1 }))).toEqual([1, 157, 'EILSEQ']);
  });

  test('calls every block bad if none was written, or if a long stretch before the last is missing', async () => {
    const { bytes, run } = drive();
    const job = { rw: 'write', bs: 512 };
    expect(countsOf(await run({ ...job, verify_only: 1 }))).toEqual([2048, 0, 'EILSEQ']);
    await run(job);
    bytes.fill(0, 512, 1501 * 512);
    expect(countsOf(await run({ ...job, verify_only: 1 }))).toEqual([1500, 0, 'EILSEQ']);
  });
});

describe.concurrent('the verify state', () => {
  test('lets a later run check exactly what was written, and find a block that is old or gone', async () => {
    const cwd = scratchDirectory();
    const write = `${JOB} --rw=randwrite --randrepeat=0 --do_verify=0`;
    await benchJobs(cwd, write);
    expect(existsSync(join(cwd, STATE))).toBe(false);
    const old = readFileSync(join(cwd, 'data'));
    await benchJobs(cwd, `${write} --number_ios=100 --verify_state_save=1`);
    const check = async (status) =>
      (await benchJobs(cwd, `${JOB} --rw=randread --verify_state_load=1`, status))[0].qpair.verify;
    expect(await check(0)).toMatchObject({ checked_blocks: 100, bad_blocks: 0 });
    let position = 0;
    change(join(cwd, 'data'), (bytes) => {
      while (bytes.compare(old, position, position + BLOCK, position, position + BLOCK) === 0) position += BLOCK;
      old.copy(bytes, position, position, position + BLOCK);
    });
    expect((await check(1)).failures).toMatchObject([{ position, kind: 'stale' }]);

    const other = await bench(cwd, `${JOB} --rw=randread --bs=8k --verify_state_load=1`);
    expect([other.status, other.stderr]).toEqual([2, expect.stringContaining('differs in its bs')]);
    writeFileSync(join(cwd, STATE), Buffer.from([3, 0, 0, 0, 0, 0, 0, 0, 0xff]));
    expect((await bench(cwd, `${JOB} --verify_state_load=1`)).stderr).toMatch(/is not a verify state that qpair saved/);
  });

  test('of an earlier run does not outlast a job that is killed', async (context) => {
    const cwd = scratchDirectory();
    await benchJobs(cwd, `${JOB} --rw=write --verify_state_save=1`);
    let child;
    const onSpawn = (spawned) => {
      child = spawned;
    };
    const ended = bench(cwd, `${JOB} --rw=write --verify_state_save=1 --rate_iops=5`, { onSpawn });
    await context.expect.poll(() => existsSync(join(cwd, STATE)), { timeout: 20_000 }).toBe(false);
    child.kill('SIGKILL');
    await ended;
    expect((await bench(cwd, `${JOB} --verify_state_load=1`)).stderr).toMatch(/cannot read the verify state/);
  });

  test('of a job that was ended in a later pass covers both passes', async () => {
    const cwd = scratchDirectory();
    const job = `${JOB} --size=64k --rw=randwrite`;
    const [{ write }] = await benchJobs(
      cwd,
      `${job} --do_verify=0 --loops=1000 --rate_iops=400 --runtime=300ms --verify_state_save=1`,
    );
    const [{ qpair }] = await benchJobs(cwd, `${job} --verify_state_load=1`);
    const expected = write.total_ios <= 16 ? write.total_ios : 16 + (write.total_ios % 16 || 16);
    expect([expected, 16]).toContain(qpair.verify.checked_blocks);
  });
});

describe('verify_pattern', () => {
  test('alone is refused where writes that overlap would break it up', async () => {
    const job = { rw: 'randwrite', verify: 'pattern', bsrange: '512-4k', norandommap: 1 };
    await expect(drive().run({ ...job, verify_pattern: '0x010203' })).rejects.toThrow(/may overlap in part/);
    for (const sound of [{ verify_pattern: '0x01020304' }, { verify_pattern: '0x010203%o', verify: 'md5' }]) {
      expect((await drive().run({ ...job, ...sound })).result.error).toBeUndefined();
    }
  });

  test('alone writes nothing but the pattern, with each block its position for %o', async () => {
    const { bytes, run } = drive();
    const { result } = await run({ rw: 'write', verify: undefined, verify_pattern: '0xabcd%o', bs: 1000, size: 3000 });
    expect(result.verification).toMatchObject({ checkedBlocks: 3, badBlocks: 0 });
    expect(Buffer.from(bytes.subarray(1000, 2000)).toString('hex')).toBe('abcde803000000000000'.repeat(100));
  });

  test.each([{ verify: 'pattern' }, { verify: 'md5' }])(
    'with %j finds any changed byte, at any block size',
    async (method) => {
      const { bytes, run } = drive();
      const job = { ...method, verify_pattern: '"qpair!!!"', size: '16k' };
      await run({ ...job, rw: 'write', do_verify: 0 });
      expect(Buffer.from(bytes.subarray(0, 512)).toString('latin1')).toMatch(/(qpair!!!){57}$/);
      const badBlocks = async () => (await run({ ...job, bs: '8k' })).result.verification.badBlocks;
      expect(await badBlocks()).toBe(0);
      for (const at of [0, 9, 17, 40, 50, 56, 511, 8191]) {
        bytes[at] ^= 1;
        expect(await badBlocks(), `byte ${at}`).toBe(1);
        bytes[at] ^= 1;
      }
    },
  );
});

test('verify_backlog reads each block back once, after its write has completed and before the end', async () => {
  const { requests, result } = await drive().run({ rw: 'randwrite', verify_backlog: 16, iodepth: 8, loops: 2 });
  const written = new Map();
  for (const { op, position, atNs } of requests) {
    if (op === 'write') written.set(position, atNs);
    if (op !== 'read') continue;
    expect(atNs).toBeGreaterThan(written.get(position));
    expect(written.size).toBeLessThanOrEqual(16 + 8);
    written.delete(position);
  }
  expect([written.size, result.verification.checkedBlocks, result.error]).toEqual([0, 512, undefined]);
});

test("under fio's conventions, the run time also ends the reading back, and the result says what was left", async () => {
  const job = { size: '1m', verify: 'pattern', verify_pattern: '0', verify_state_save: 0, rw: 'write', runtime: '1ms' };
  const run = async (options) => (await runModel({ ...job, ...options }, { conventions: FIO_CONVENTIONS })).result;
  expect(await run({})).toMatchObject({
    verification: { checkedBlocks: 0 },
    warnings: [expect.stringMatching(/^10 blocks were not read back/)],
  });
  const { verification, write, warnings } = await run({ verify_backlog: 4 });
  expect([verification.checkedBlocks, warnings]).toEqual([write.latency.count, []]);
});

test('verify_dump saves a bad block, and what it should have held', async () => {
  const cwd = scratchDirectory();
  await benchJobs(cwd, `${JOB} --rw=write`);
  const sound = readFileSync(join(cwd, 'data')).subarray(2 * BLOCK, 3 * BLOCK);
  change(join(cwd, 'data'), (bytes) => bytes.fill(1, 2 * BLOCK, 2 * BLOCK + 700));
  const [job] = await benchJobs(cwd, `${JOB} --verify_dump=1 --continue_on_error=verify`);
  expect([job.error, job.total_err]).toEqual([84, 1]);
  expect(readdirSync(cwd).sort()).toEqual(['data', 'data.8192.expected', 'data.8192.received']);
  expect(readFileSync(join(cwd, 'data.8192.expected'))).toEqual(sound);
  expect(readFileSync(join(cwd, 'data.8192.received'))).toEqual(Buffer.from(sound).fill(1, 0, 700));
});
