// biome-ignore-all lint/suspicious/noTemplateCurlyInString: job files write their variables that way
import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { BENCH_CONVENTIONS, FIO_CONVENTIONS } from '#lib/workload/jobs/conventions.js';
import { defineJobs, jobsOf } from '#lib/workload/jobs/define.js';
import { parseJobFile, readJobFile } from '#lib/workload/jobs/job-file.js';
import { scratchDirectory } from '../support/scratch.js';

const PAGE_BYTES = Number(execFileSync('getconf', ['PAGESIZE']));

function jobOf(lines, conventions = BENCH_CONVENTIONS, environment = {}) {
  return jobsOf(parseJobFile(`[a]\n${lines}`, 'a.fio', { conventions, environment }), undefined, conventions)[0];
}

/** Writes some files, and reads the first. */
function read(files, directory = scratchDirectory()) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), text);
  }
  return jobsOf(readJobFile(join(directory, Object.keys(files)[0])));
}

describe('include', () => {
  test('puts the lines of a file beside the including one in its place', () => {
    const jobs = read({
      'a.fio': '[global]\niodepth=2\ninclude sub/b.inc ; shared\nloops=5\n[a]\n[b]\ninclude sub/c.inc\n',
      'sub/b.inc': 'iodepth=3\r\ninclude c.inc\r\n',
      'sub/c.inc': 'loops=4',
    });
    expect(jobs.map(({ depth, options }) => [depth, options.loops])).toEqual([
      [3, '5'],
      [3, '4'],
    ]);
  });

  const chain = (length, copies = 1) => {
    const links = Array.from({ length }, (_, at) => [`f${at}`, `include f${at + 1}\n`.repeat(copies)]);
    return { ...Object.fromEntries(links), f0: '[a]\ninclude f1', [`f${length}`]: 'iodepth=7' };
  };
  test('may be nested 16 deep', () => expect(read(chain(16))[0].depth).toBe(7));

  test.each([
    [{ a: '[a]\ninclude b.inc', 'b.inc': '\n\nbs=4x' }, /b\.inc:3: bs is '4x'/],
    [{ a: '[a]\ninclude b.inc', 'b.inc': 'bs=4k\n[b]' }, /b\.inc:2: an included file may not have a section/],
    [{ a: '[a]\ninclude b.inc', 'b.inc': 'include c.inc' }, /b\.inc:1: cannot read the included file '.*c\.inc'/],
    [{ a: '[a]\ninclude' }, /a:2: include names no file/],
    [chain(17), /f16:1: includes are nested more than 16 deep/],
    [chain(4, 20), /includes more than 4096 files/],
  ])('is refused with the place and the cause (%#)', (files, message) => expect(() => read(files)).toThrow(message));

  test('may not lead back to a file, even by another name', () => {
    const directory = scratchDirectory();
    symlinkSync('b.inc', join(directory, 'link'));
    expect(() => read({ a: '[a]\ninclude b.inc', 'b.inc': 'include link' }, directory)).toThrow(/includes itself/);
  });
});

// The values are those of fio 3.33 when it is built with its arithmetic, which Debian's is not.
describe('arithmetic', () => {
  test.each([
    ['(4*1024*1024)', 4194304],
    ['(2 + 2k)', 2050],
    ['(1+1)k', 2048],
    ['(1m/4k)', 268435456],
    ['(1m/(4k))', 256],
    ['(2^3^2)', 512],
    ['(2*7%4)', 6],
    ['(-2^2)', 4],
    ['(7/2*4)', 12],
    ['(7/2*4.0)', 14],
    ['(0x10*1e1)', 160],
    ['(8KiB)', 8000],
    ['$pagesize*2', PAGE_BYTES * 2],
    ['$pagesize*7%5', (PAGE_BYTES * 7) % 5],
    ['($pagesize/3)', Math.floor(PAGE_BYTES / 3)],
  ])('makes size=%s %d', (text, bytes) => expect(jobOf(`size=${text}`, FIO_CONVENTIONS).size).toEqual({ bytes }));

  test('works in times, lists and on the command line, and the record keeps what was typed', () => {
    const options = { runtime: '(2*3)', ramp_time: '(1m+2s)', thinktime: '(2*3)', bs: '(2*1k),(16k-8k)' };
    const [job] = defineJobs([options]);
    expect(job).toMatchObject({ options, runtimeNs: 6e9, rampNs: 62e9, thinkNs: 6000 });
    expect(job.blockSizes).toMatchObject({ read: { split: [{ bytes: 2048 }] }, write: { split: [{ bytes: 8192 }] } });
  });

  test('leaves a name alone', () => {
    expect(jobOf('filename=(1+1)/$pagesize-4KiB', FIO_CONVENTIONS).targets).toEqual([`(1+1)/${PAGE_BYTES}-4KiB`]);
  });

  test.each([
    ['(1/0)', /divides by zero/],
    ['(1+', /ends too soon/],
    ['(2s)', /stray 's'/],
    ['(process.exit())', /stray 'process'/],
    ['(9^9^9)', /leaves the range/],
    ['(1-2)', /size, given as '\(1-2\)', is '-1'/],
    [`${'('.repeat(4000)}1`, /nested more than 64 deep/],
  ])('is refused with the cause (%#)', (text, message) => expect(() => jobOf(`size=${text}`)).toThrow(message));
});

test.each([
  ['size=4KiB', 4096, 4000],
  ['size=4k\nkb_base=1000', 4000, 4000],
  ['kb_base=1000\nSize=4KiB', 4096, 4096],
  ['size=1.5MiB', 1572864, 1500000],
])('%j is %d bytes, and %d with the conventions of fio', (lines, ours, theirs) => {
  expect([jobOf(lines).size.bytes, jobOf(lines, FIO_CONVENTIONS).size.bytes]).toEqual([ours, theirs]);
});

test('with the conventions of fio, an unset variable is empty, and one may hold a whole setting', () => {
  const job = jobOf('filename=a${UNSET}b\n${EXTRA}', FIO_CONVENTIONS, { EXTRA: 'iodepth=2' });
  expect(job.options).toEqual({ filename: 'ab', iodepth: '2' });
  expect(() => jobOf('size=${UNSET}', FIO_CONVENTIONS)).toThrow(/'\$\{UNSET\}' is empty.* size has no value/);
});

test('the values that fio lets be empty may be', () => {
  expect(jobOf('description=\nbssplit=\nignore_error=\nwrite_bw_log=').blockSizes).toEqual(jobOf('').blockSizes);
});

test('a pattern keeps its quotation marks, and the signs of a comment inside them', () => {
  const { verifyPattern } = jobOf('rw=write\nverify=pattern\nverify_pattern="0x1;#" # why');
  expect(Buffer.from(verifyPattern.bytes).toString()).toBe('0x1;#');
});
