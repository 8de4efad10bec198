// What must mean the same to every command, and to every kind of target.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { diagnose, open } from 'qpair';
import { describe, expect, test } from 'vitest';
import { parseTarget } from '#lib/backends/vfio/target.js';
import { parseDrive } from '#lib/drive-model/settings.js';
import { parseRemote } from '#lib/fabrics/url.js';
import { parsePolicy, splitPolicies } from '#lib/policies/text.js';
import { runCli } from '../support/child.js';
import { newPath, openForTest } from '../support/files.js';
import { scratchDirectory } from '../support/scratch.js';

async function jsonOf(args, options) {
  const { status, stdout, stderr } = await runCli([...args, '--output-format=json'], options);
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

const TARGET_COMMANDS = ['bench', 'compare', 'profile', 'tune', 'serve', 'doctor'];

test.each([...TARGET_COMMANDS, 'report', 'simulate --trace', 'bench --size=1m --allow_file_create=0'])(
  'a missing file is a wrong call to qpair %s',
  async (words) => {
    const path = newPath();
    const { status, stdout, stderr } = await runCli([...words.split(' '), path]);
    expect({ status, isMade: existsSync(path) }).toEqual({ status: 2, isMade: false });
    expect(stdout + stderr).toContain(path);
  },
);

test('a reader that closes standard error changes neither the exit status nor the files made', async () => {
  const cwd = scratchDirectory();
  const options = { cwd, onSpawn: (child) => child.stderr.destroy() };
  // The job is buffered, so it warns.
  const { status } = await runCli(['bench', '--size=1m', '--rw=read', '--html=run.html'], options);
  expect({ status, hasPage: existsSync(join(cwd, 'run.html')) }).toEqual({ status: 0, hasPage: true });
  expect((await runCli(['bench', 'missing.bin'], options)).status).toBe(2);
});

test.each(TARGET_COMMANDS)('a URL of no known kind is a wrong call to qpair %s', async (command) => {
  const { status, stderr } = await runCli([command, 's3://bucket/key']);
  expect({ status, stderr }).toEqual({ status: 2, stderr: expect.stringMatching(/of no known kind.*nvme\+tcp/) });
});

test('a file whose name starts like an engine is a file to the doctor too', async () => {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, 'tcp:dump'), Buffer.alloc(4096));
  const { engines } = await jsonOf(['doctor', 'tcp:dump'], { cwd });
  expect(engines.map(({ name }) => name)).toContain('threads');
  await expect(diagnose('tcp://host')).rejects.toMatchObject({ code: 'ERR_QPAIR_INVALID' });
});

describe('a list of policies', () => {
  test.each([
    ['lhp, pas', ['lhp', 'pas']],
    ['dpas:theta=3,polling', ['dpas:theta=3,polling']],
    ['lhp,dpas:theta=3,polling,poll,pas:maxUp=0.02', ['lhp', 'dpas:theta=3,polling', 'poll', 'pas:maxUp=0.02']],
    ['lhp,psa:maxUp=0.02', ['lhp', 'psa:maxUp=0.02']],
  ])('%s', (list, policies) => expect(splitPolicies(list)).toEqual(policies));

  test.each([
    ['simulate', '--ios=100'],
    ['compare', 'sim:', '--rounds=1', '--runtime=100ms'],
  ])('is read so by qpair %s', async (...words) => {
    const { policies } = await jsonOf([...words, '--policy=dpas:theta=3,polling,poll']);
    expect(policies.map(({ policy }) => policy)).toEqual(['dpas:theta=3,polling', 'poll']);
  });
});

test('1k and 70% mean to simulate what they mean to bench', async () => {
  const options = ['--number_ios=1k', '--iodepth=1k', '--rwmixread=70%'];
  const [{ read, write }] = (await jsonOf(['bench', 'null:', '--rw=randrw', ...options])).jobs;
  const { iodepth, policies } = await jsonOf(['simulate', '--policy=pas', ...options]);
  expect([read.total_ios + write.total_ios, policies[0].ios, iodepth]).toEqual([1024, 1024, 1024]);
  const reads = policies[0].stats.buckets.find(({ op }) => op === 'read').ios;
  for (const count of [read.total_ios, reads]) expect(count / 1024).toBeCloseTo(0.7, 1);
});

describe('name=value settings', () => {
  test('may have spaces, empty items and any spelling of a name, and the last one counts', async () => {
    expect((await openForTest('null:size=1m, SIZE = 2m,')).info.size).toBe(2 << 20);
    expect(parseDrive('sim:blocksize=1k, Block_Size = 2k,').blockSize).toBe(2048);
    expect(parseTarget('vfio://00:04.0?timeout=1s& TIMEOUT = 2s&').timeoutNs).toBe(2e9);
    expect(parseRemote('nvme+tcp://host?io-timeout=1s& ioTimeout = 2s&').ioTimeoutNs).toBe(2e9);
    expect(parsePolicy('dpas:pas-ios=1, PAS_IOS = 2,')).toEqual({ name: 'dpas', pasIos: 2 });
  });

  test.each([
    ['null:sise=1m', 'size'],
    ['sim:sise=1m', 'size'],
    ['vfio://00:04.0?timout=1s', 'timeout'],
    ['nvme+tcp://127.0.0.1:1?digst=1', 'digest'],
  ])('refuse the name in %s, and suggest %s', async (target, name) => {
    await expect(open(target)).rejects.toMatchObject({ code: 'ERR_QPAIR_INVALID', cure: `did you mean ${name}?` });
  });

  test.each(['null:size=', 'sim:size=', 'vfio://00:04.0?timeout=', 'nvme+tcp://127.0.0.1:1?digest='])(
    'refuse the empty value in %s',
    (target) => expect(open(target)).rejects.toMatchObject({ reason: expect.stringMatching(/has no value$/) }),
  );
});
