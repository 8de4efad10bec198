// What a release has saved must open for good. fixtures/0.1.0 holds bytes that qpair 0.1.0 wrote, so never make them
// again: if a test here fails, users' files have stopped working. A new format gets a folder of its own.
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { Store } from '../../out/examples/kv-store/store.js';
import { benchJobs } from '../cli/bench-support.js';
import { contents } from '../kv-store/support.js';
import { runCli } from '../support/child.js';
import { newFile, openForTest } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';

const FIXTURES = fileURLToPath(new URL('fixtures/0.1.0', import.meta.url));
const bytesOf = (name) => gunzipSync(readFileSync(`${FIXTURES}/${name}.bin.gz`));
const documentOf = (name) => JSON.parse(readFileSync(`${FIXTURES}/${name}.json`, 'utf8'));

async function jsonOf(...args) {
  const { status, stdout, stderr } = await runCli([...args, '--output-format=json'], { cwd: FIXTURES });
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

async function verify(bytes, options, status) {
  const path = newFile(bytes);
  const [job] = await benchJobs(dirname(path), `${basename(path)} --bs=512 --verify=crc32c ${options}`, status);
  return job.qpair.verify;
}

describe('data that was written with verify', () => {
  // It was written by --rw=write --size=2k --bs=512 --loops=2.
  test('is sound, and a changed bit in it is found', async () => {
    const bytes = bytesOf('verify-sectors');
    expect(await verify(bytes, '--rw=read')).toMatchObject({ checked_blocks: 4, bad_blocks: 0 });
    bytes[1000] ^= 1;
    expect((await verify(bytes, '--rw=read', 1)).failures).toMatchObject([{ position: 512, kind: 'corrupt' }]);
  });

  // These jobs wrote 8 blocks of 200, so verify_only finds them only if it visits the same places.
  test.each([
    ['verify-default', ''],
    ['verify-random', '--randseed=7'],
    ['verify-uniform', '--norandommap'],
    ['verify-zipf', '--random_distribution=zipf:1.2'],
  ])('is found again by the job that wrote %s', async (name, options) => {
    const job = `--rw=randwrite --size=100k --io_size=4k --verify_only ${options}`;
    expect(await verify(bytesOf(name), job)).toMatchObject({ checked_blocks: 8, bad_blocks: 0 });
  });
});

// Its log has been compacted, and wraps around the end of the file in the middle of a commit.
test.each([true, false])('a key-value store opens with direct: %s, and takes more changes', async (direct) => {
  const saved = {
    oldest: 'copied by compaction',
    large: Buffer.alloc(400_020, 'lap 20 ').toString(),
    'clé/ключ': '\x00\xff\n\x80',
    empty: '',
    replaced: 'second',
  };
  const disk = await openForTest(newFile(bytesOf('kv-store')), { write: true, direct });
  const store = await Store.open(disk);
  expect(await contents(store)).toEqual(saved);
  await store.put('new', Buffer.from('value'));
  await store.compact();
  await store.close();
  expect(await contents(await Store.open(disk))).toEqual({ ...saved, new: 'value' });
});

/** A matcher for documents that have all the keys of `value`, with values of the same types. */
function shapeOf(value) {
  if (Array.isArray(value)) return value.map(shapeOf);
  if (typeof value !== 'object') return expect.any(value.constructor);
  return value && Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, shapeOf(inner)]));
}

describe('saved JSON', () => {
  test('a result gives the same report', async () => {
    expect(await jsonOf('report', 'result.json')).toMatchObject(documentOf('report'));
  });

  test('a result is a baseline that a slower run misses', async () => {
    const job = ['--name=mixed', '--rw=randrw', '--number_ios=10', '--baseline=result.json'];
    const { status, stderr } = await runCli(['bench', 'sim:latency=10ms', ...job], { cwd: FIXTURES });
    expect(stderr).toMatch(/read IOPS .*from 2\.42k to/);
    expect(status).toBe(1);
  });

  test('the policy that tune chose opens a disk', async () => {
    const { target, policy } = documentOf('tune');
    const disk = await openForTest(target, { policy });
    expect(disk.info.policy).toBe(policy.name);
    expect(await disk.read(disk.allocate(4096), 0)).toBe(4096);
  });

  test('simulate gives the same keys and types, and the same figures for the policies that learn nothing', async () => {
    const saved = documentOf('simulate');
    const now = await jsonOf('simulate', saved.model, '--ios=200', '--policy=interrupt,poll,lhp,pas,dpas');
    expect(now).toMatchObject(shapeOf(saved));
    expect(now.policies.slice(0, 2)).toMatchObject(saved.policies.slice(0, 2));
  });
});

test('version 1 of the verify state opens, and so do the sectors that were written with a pattern', async () => {
  const [folder, cwd] = [`${FIXTURES}/../verify-state-1`, scratchDirectory()];
  writeFileSync(`${cwd}/data`, gunzipSync(readFileSync(`${folder}/data.bin.gz`)));
  copyFileSync(`${folder}/local-j-0-verify.state`, `${cwd}/local-j-0-verify.state`);
  const job = '--name=j --filename=data --bs=512 --rw=randread --verify=crc32c --verify_pattern=0xdeadbeef';
  const [{ qpair }] = await benchJobs(cwd, `${job} --verify_state_load=1`);
  expect(qpair.verify).toMatchObject({ checked_blocks: 20, bad_blocks: 0 });
});
