// The command line of `qpair fio`, with the installed fio as the oracle.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { answerOf, commandLinesOf } from '#lib/cli/bench/front-end.js';
import { command as bench } from '#lib/cli/bench/index.js';
import { command as fio } from '#lib/cli/fio/index.js';
import { readRequest } from '#lib/workload/jobs/command-line.js';
import { FIO_CONVENTIONS } from '#lib/workload/jobs/conventions.js';
import { runCli, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';

const hasFio = spawnSync('fio', ['--version']).status === 0;
const cwd = scratchDirectory();
const NULL = '--ioengine=null --size=64k';
const wordsOf = (line) => line.replaceAll('@', `${cwd}/`).split(' ').filter(Boolean);
const requestOf = (line) => readRequest(fio.parse(wordsOf(line)), FIO_CONVENTIONS);
const runFio = (line) => runCommand('fio', wordsOf(line), { cwd });

for (const [name, text] of Object.entries({
  'a.fio': '[a]\nioengine=null\nsize=64k\n',
  b: '[global]\nioengine=null\n[b]\nsize=32k\nthread\n',
  'globals.fio': '[global-1]\nbs=2KiB\n[c]\nioengine=null\nsize=64k\n[d]\nioengine=null\nsize=64k\nkb_base=1000\n',
})) {
  writeFileSync(join(cwd, name), text);
}

describe.skipIf(!hasFio)('as in fio', () => {
  test.concurrent.each([
    '--name c --ioengine null -size 64k -bs=8k --direct 0 --sync dsync --thread @a.fio',
    '--bs=8k @a.fio @b',
    '@a.fio --bs=8k',
    `--name=c ${NULL} --name=global --bs=16k --name=d ${NULL} @a.fio`,
    `-x d -xz --name=c ${NULL} --name=d ${NULL} -rw read -rw=read -j 4 -a 4096`,
    `--name=c --ioengine=null --size 64KiB --blocksize=1KB --max-j=3 --reado --debug=net`,
    '--name=c --ioengine=null --size=64k --kb_base=1000 --bs=1k --name=d --kb_base=1000 --ioengine=null --size=64k',
    '@globals.fio',
  ])('%s has the same jobs, sizes and groups', async (line) => {
    const { stdout } = await runFio(`--output-format=json ${line}`);
    const theirs = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
    let group = 0;
    const ours = requestOf(line).jobs.map(({ name, stonewall, size, blockSizes }, at) => {
      if (stonewall && at > 0) group++;
      return [name, group, blockSizes.read.split[0].bytes, Math.floor(size.bytes / blockSizes.read.split[0].bytes)];
    });
    expect(ours).toEqual(
      theirs.map(({ jobname, groupid, read }) => [jobname, groupid, read.io_bytes / read.total_ios, read.total_ios]),
    );
  });

  test.concurrent.each([
    ['', /no job is defined/],
    ['--bs=4k', /no job is defined/],
    ['--section=z @a.fio', /--section is 'z'/],
    [`--name=c ${NULL} --iod=2`, /'--iod' is the start of iodepth, /],
    [`--name=c ${NULL} --direct`, /--direct has no value/],
    [`--name=c ${NULL} --time_based 0`, /cannot read the job file '0'/],
    [`--name=c ${NULL} --kb_base=512`, /give 1000 or 1024/],
  ])('"%s" is refused', async (line, message) => {
    expect((await runFio(line)).status).toBe(1);
    expect(() => requestOf(line)).toThrow(message);
  });

  test('--showcmd prints a command line for each file', async () => {
    const theirs = (await runFio('--showcmd @a.fio @b')).stdout.replaceAll(' \n', '\n');
    expect(commandLinesOf(requestOf('--showcmd @a.fio @b'), 'fio')).toBe(theirs);
  });

  test('every option that fio lists is taken, or refused as one that qpair lacks', async () => {
    const lists = await Promise.all(['--cmdhelp', '--enghelp=libaio', '--enghelp=net', '--help'].map(runFio));
    const listed = lists.flatMap(({ stdout }) => [...stdout.matchAll(/^ *([a-z][\w-]+) +: |^ {2}--([\w-]+)/gm)]);
    expect(listed.length).toBeGreaterThan(200);
    for (const [, option, frontEnd = option] of listed) {
      for (const command of [bench, fio]) {
        try {
          command.parse([`--${frontEnd}=1`]);
        } catch ({ message }) {
          expect(message).toMatch(`'--${frontEnd}' is an option of fio's that qpair lacks`);
        }
      }
    }
  });
});

test('only a near name is suggested', () => {
  expect(() => fio.parse(['--szie=1'])).toThrow(/did you mean --size\?/);
  expect(() => fio.parse(['-iodpeth=1'])).toThrow(/did you mean --iodepth\?/);
  for (const name of ['--frobnicate', '--foo']) expect(() => bench.parse([name])).toThrow(/; check its spelling$/);
});

test('qpair bench takes a name in any letter case, but only whole', () => {
  expect(bench.parse(['--IODepth=2']).value('iodepth')).toBe('2');
  expect(() => bench.parse(['--ioeng=null'])).toThrow(/unknown option/);
});

test('--enghelp lists only the engines that a job may name', () => {
  const lines = answerOf(fio.parse(['--enghelp'])).split('\n');
  expect(lines).toEqual(expect.arrayContaining(['Available IO engines:', '\tlibaio', '\tio_uring', '\tpsync']));
  expect(lines).not.toContain('\tmmap');
  expect(() => answerOf(fio.parse(['-irbd']))).toThrow(/'rbd', an engine that qpair lacks/);
  expect(answerOf(fio.parse(['--cmdhelp=blocksize']))).toMatch(/^ +bs: /);
});

test('--warnings-fatal refuses a job that draws a warning', async () => {
  const check = (line) => fio.run(fio.parse(wordsOf(`--parse-only -w --name=c ${NULL} ${line}`)));
  await expect(check('')).resolves.toBe(0);
  await expect(check('--time_based')).rejects.toThrow(/without a runtime/);
});

test.concurrent('--version is that of the JSON, and a wrong call exits with 1', async () => {
  const lines = ['fio -v', `fio --name=c ${NULL} --output-format=json`, 'fio --client=x'];
  const [version, run, wrong] = await Promise.all(lines.map((line) => runCli(wordsOf(line), { cwd })));
  expect(version.stdout).toBe(`${JSON.parse(run.stdout)['fio version']}\n`);
  expect(wrong).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining("'--client' is an option") });
});

describe('no output or written target may be', () => {
  const TEXT = 'bs=4k\n';
  const WRITE = '--name=w --rw=write --size=4k';
  test.each([
    ['an included file', '--filename=@kept --rw=write --size=4k @including.fio', /also the included file/],
    ['a file of verify_pattern', `${WRITE} --filename=@kept --verify_pattern='@kept'`, /also the pattern file/],
    ['a file of buffer_pattern', `${WRITE} --filename=@kept --buffer_pattern='@kept'`, /also the pattern file/],
  ])('%s', async (_, line, message) => {
    writeFileSync(join(cwd, 'kept'), TEXT);
    writeFileSync(join(cwd, 'including.fio'), '[a]\ninclude kept\n');
    await expect(fio.run(fio.parse(wordsOf(line)))).rejects.toThrow(message);
    expect(readFileSync(join(cwd, 'kept'), 'utf8')).toBe(TEXT);
  });

  test('the verify state', async () => {
    const { stderr } = await runCli(wordsOf(`fio ${WRITE} --verify=md5 --filename=local-w-0-verify.state`), { cwd });
    expect(stderr).toMatch(/the verify state .* is also the target/);
    expect(existsSync(join(cwd, 'local-w-0-verify.state'))).toBe(false);
  });
});
