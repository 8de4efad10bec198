// What a job writes. The installed fio and qpair each write a file for the same options, and the files are compared.
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateRawSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { runCli, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { runModel } from '../workload/model.js';

const hasFio = spawnSync('fio', ['--version']).status === 0;
const BLOCK = 4096;
const SHARED_SET = { dedupe_percentage: 50, dedupe_mode: 'working_set', dedupe_working_set_percentage: 50 };

/** These have no random bytes. */
const EXACT = [
  ...['0x123', '0xa', '0xDEADface', '0x120x345', '0', '256', '-12', '+7', '010', '"abc"', `'odd.bin'`].map((text) => ({
    buffer_pattern: text,
  })),
  { buffer_pattern: `0xdeadface"a b"-120x01'odd.bin'`, bs: 1000, size: 5000 },
  { buffer_pattern: '0x010203', zero_buffers: 1, refill_buffers: 1 },
  { scramble_buffers: 1, buffer_pattern: '0x010203' },
  { buffer_pattern: '0x010203', buffer_compress_percentage: 100 },
  { buffer_compress_percentage: 100 },
  { zero_buffers: 1, refill_buffers: 1 },
  { verify: 'pattern', verify_pattern: '0xabc%o"x"', do_verify: 0, verify_state_save: 0 },
].map((options) => ({ size: '12k', ...options }));

/** These have their fixed bytes in the same places. */
const LAID_OUT = [
  { buffer_compress_percentage: 30 },
  { buffer_compress_percentage: 67, buffer_compress_chunk: 1000, bs: 8000, size: 512000, buffer_pattern: '"abc"' },
  { buffer_compress_percentage: 50, buffer_compress_chunk: 0, buffer_pattern: '0x0102030405' },
  { buffer_compress_percentage: 80, buffer_compress_chunk: '1m', zero_buffers: 1 },
].map((options) => ({ size: '256k', ...options }));

const STATISTICAL = [
  { scramble_buffers: 0 },
  { scramble_buffers: 0, refill_buffers: 1 },
  { zero_buffers: 1, scramble_buffers: 1 },
  { buffer_pattern: '0x01', scramble_buffers: 1 },
  { buffer_compress_percentage: 50, refill_buffers: 0 },
  { dedupe_percentage: 0 },
  { dedupe_percentage: 100, bs: '64k' },
  { dedupe_percentage: 40, refill_buffers: 0 },
  ...[
    { dedupe_percentage: 30 },
    { dedupe_percentage: 70, dedupe_mode: 'repeat', buffer_compress_percentage: 50 },
    { buffer_pattern: '0x01', dedupe_percentage: 50 },
    { dedupe_percentage: 60, dedupe_mode: 'working_set' },
    { ...SHARED_SET, buffer_compress_percentage: 50 },
  ].map((options) => ({ bs: 512, size: '2m', ...options })),
].map((options) => ({ size: '256k', ...options }));

const sectionOf = (options, name) =>
  [`[${name}]`, 'rw=write', ...Object.entries(options).map((option) => option.join('='))].join('\n');

function blocksOf(data, blockBytes) {
  return Array.from({ length: data.length / blockBytes }, (_, at) =>
    data.subarray(at * blockBytes, (at + 1) * blockBytes),
  );
}

function duplicateShare(data, blockBytes) {
  const blocks = blocksOf(data, blockBytes);
  return 1 - new Set(blocks.map((block) => block.toString('latin1'))).size / blocks.length;
}

const deflatedShare = (data) => deflateRawSync(data, { level: 1 }).length / data.length;

describe.skipIf(!hasFio)('like fio, qpair writes', () => {
  const all = [...EXACT, ...LAID_OUT, ...STATISTICAL];
  const cwd = scratchDirectory();
  const located = (options) =>
    Object.fromEntries(Object.entries(options).map(([name, text]) => [name, `${text}`.replace('odd', `${cwd}/odd`)]));

  beforeAll(async () => {
    writeFileSync(join(cwd, 'odd.bin'), randomBytes(37));
    writeFileSync(join(cwd, 'all.fio'), all.map((options, at) => sectionOf(options, `j${at}`)).join('\n'));
    const { status, stderr } = await runCommand('fio', ['all.fio'], { cwd });
    expect(status, stderr).toBe(0);
  });

  /** fio's file, and then qpair's. */
  async function written(options) {
    const theirs = readFileSync(join(cwd, `j${all.indexOf(options)}.0.0`));
    const ours = Buffer.alloc(theirs.length);
    const store = ({ position, length }, buffer) => ours.set(buffer.subarray(0, length), position);
    await runModel({ rw: 'write', ...located(options) }, { store });
    return [theirs, ours];
  }

  test.for(EXACT)('the same bytes for %j', async (options) => {
    const [theirs, ours] = await written(options);
    expect(ours.toString('hex')).toBe(theirs.toString('hex'));
  });

  test.for(LAID_OUT)('the same fixed parts for %j', async (options) => {
    const [theirs, ours] = (await written(options)).map((data) => {
      const [first, ...rest] = blocksOf(data, options.bs ?? BLOCK);
      return [...first].map((byte, at) => (rest.every((block) => block[at] === byte) ? byte : 'random')).join();
    });
    expect(ours).toBe(theirs);
  });

  test.for([...LAID_OUT, ...STATISTICAL])('data that shrinks as much for %j', async (options) => {
    const [theirs, ours] = await written(options);
    const blockBytes = typeof options.bs === 'number' ? options.bs : BLOCK;
    expect(Math.abs(deflatedShare(ours) - deflatedShare(theirs))).toBeLessThan(0.06);
    expect(Math.abs(duplicateShare(ours, blockBytes) - duplicateShare(theirs, blockBytes))).toBeLessThan(0.06);
  });
});

test('dedupe_global gives the jobs together their share of duplicates, from one working set', async () => {
  const cwd = scratchDirectory();
  const job = { ...SHARED_SET, dedupe_global: 1, bs: 512, size: '2m', overwrite: 0 };
  writeFileSync(join(cwd, 'two.fio'), ['a', 'b'].map((name) => sectionOf(job, name)).join('\n'));
  expect((await runCli(['bench', 'two.fio'], { cwd })).status).toBe(0);
  const files = ['a.0.0', 'b.0.0'].map((name) => readFileSync(join(cwd, name)));
  const [first, second] = files.map((data) => new Set(blocksOf(data, 512).map((block) => block.toString('latin1'))));
  expect(duplicateShare(Buffer.concat(files), 512)).toBeCloseTo(0.5, 1);
  expect([...first].filter((block) => second.has(block)).length).toBeGreaterThan(1000);
});

test.for([
  [{ buffer_pattern: '0x01%o' }, /only verify_pattern takes %o/],
  [{ buffer_pattern: '0x' }, /write it like/],
  [{ buffer_compress_percentage: 101 }, /from 0 to 100/],
  [{ dedupe_percentage: 10, dedupe_mode: 'working_set' }, /dedupe_mode.*give size/],
  [{ ...SHARED_SET, dedupe_percentage: 51, size: '1m' }, /dedupe_percentage.*takes 50%/],
  [{ zero_buffers: 1, verify: 'md5' }, /verify writes its own data/],
])('%j is refused', ([options, message]) => {
  expect(() => defineJobs([{ rw: 'write', ...options }])).toThrow(message);
});

test.for([
  [{ verify: 'md5', buffer_compress_percentage: 50 }, 'buffer_compress_percentage has no effect with verify'],
  [{ verify: 'md5', dedupe_percentage: 50 }, 'dedupe_percentage has no effect with verify'],
  [{ verify: 'md5', buffer_pattern: 1 }, 'buffer_pattern has no effect with verify'],
  [{ dedupe_percentage: 50, buffer_pattern: 1 }, 'buffer_pattern has no effect with dedupe_percentage'],
  [{ zero_buffers: 1, buffer_pattern: 1 }, 'zero_buffers has no effect with buffer_pattern'],
])('%j brings a warning', ([options, message]) => {
  expect(defineJobs([{ rw: 'write', ...options }])[0].warnings).toEqual([expect.stringContaining(message)]);
});
