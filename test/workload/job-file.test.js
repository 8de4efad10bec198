// biome-ignore-all lint/suspicious/noTemplateCurlyInString: job files write their variables that way
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { defineJobs, jobsOf } from '#lib/workload/jobs/define.js';
import { isJobFile, parseJobFile, readJobFile } from '#lib/workload/jobs/job-file.js';
import { JOB_OPTIONS } from '#lib/workload/jobs/options.js';
import { scratchDirectory } from '../support/scratch.js';

const CLEAN = '[global]\nrw=randread\nsize=1m\n\n[a.b]\nbs=8k\nfilename=é x\n\n[2]\nstonewall\niodepth=4\n';
const directory = scratchDirectory();
const parse = (text, options) => jobsOf(parseJobFile(text, 'a.fio', options));
const one = (options) => defineJobs([options])[0];

function saved(name, bytes) {
  writeFileSync(join(directory, name), bytes);
  return join(directory, name);
}

describe('a job file', () => {
  test('applies each global section to the jobs after it, and keeps repeated names in order', () => {
    const jobs = parse('[global]\niodepth=2\n[9]\n[1]\niodepth=3\n[global]\niodepth=4\n[9]\n');
    expect(jobs.map(({ name, depth }) => `${name}:${depth}`)).toEqual(['9:2', '1:3', '9:4']);
  });

  test.each([
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['a byte-order mark', `\ufeff${CLEAN}`],
    ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le').swap16()],
    ['a Windows code page', Buffer.from(CLEAN, 'latin1')],
    ['odd spacing', CLEAN.replaceAll('=', ' \t=\u00a0').replaceAll('\n', ' \n\t').replace('[2]', '[ 2 ]')],
    ['comments', `; top\n${CLEAN.replaceAll('\n', ' # why; not\n')}`],
    ['quoted values', CLEAN.replace(/=(.*)/g, '="$1"')],
    ['no last newline', CLEAN.trim()],
  ])('with %s gives the same jobs, and is recognised without an extension', (_, bytes) => {
    const path = saved('variant', bytes);
    expect(jobsOf(readJobFile(path))).toEqual(parse(CLEAN));
    expect(isJobFile(path)).toBe(true);
  });

  test.each([
    ['[1, 2]\n'],
    ['some words\nx=1\n'],
    ['x'.repeat(4096)],
    [Buffer.alloc(4096)],
    [Buffer.alloc(4096, '[a]\n\x01\x02')],
    [''],
  ])('is not mistaken for data (%#)', (bytes) => expect(isJobFile(saved('data', bytes))).toBe(false));

  test.each([
    ['a setting before the first section', 'direct=1\n[a]\nbs=4k\n'],
    ['a title', 'Nightly run\n\n[a]\niodpeth = 4\n'],
    ['no section', 'rw=write\nbs=4k\n'],
    ['nothing but a section', '[a]\n'],
    ['an unclosed section', '[global\nsize=1m\n'],
    ['too many bytes', `[a]\n${'bs=4k\n'.repeat(200_000)}`],
  ])('with %s is not mistaken for a target', (_, text) => expect(isJobFile(saved('faulty', text))).toBe(true));

  test('takes variables from the environment, as text', () => {
    const environment = { DEPTH: '16', NAME: 'a;b ${DEPTH}' };
    const [job] = parse('[a]\niodepth=${DEPTH}\nfilename=/x/${NAME}', { environment });
    expect([job.depth, job.targets]).toEqual([16, ['/x/a;b ${DEPTH}']]);
  });

  test('reads only the sections that are asked for', () => {
    const jobs = parse('[global]\niodepth=2\n[a]\nzonesize=1m\n[b]\n[c]\n', { sections: ['b'] });
    expect(jobs).toMatchObject([{ name: 'b', depth: 2 }]);
  });

  test.each([
    ['[a]\n\niodpth=4', /a\.fio:3: .*'iodpth'; did you mean iodepth\?/],
    ['[a]\nrbdname=x', /a\.fio:2: 'rbdname' is an option of fio's that qpair lacks/],
    ['[a]\nexec_prerun=rm -rf x', /a\.fio:2: 'exec_prerun' is an option of fio's that qpair lacks/],
    ['[a]\nzonemode=zbd', /a\.fio:2: zonemode is 'zbd', which qpair lacks/],
    ['[a]\nallow-destroy', /a\.fio:2: qpair has no option 'allow-destroy'/],
    ['[global]\nblocksize=4x\n[a]', /a\.fio:2: blocksize is '4x'/],
    ['[a]\nrw=randraed', /a\.fio:2: rw .*did you mean randread\?/],
    ['[a]\nioengine=mmap', /a\.fio:2: ioengine is 'mmap'/],
    ['[a]\nbssplit=4k/60:8k/60', /adds up to 120%/],
    ['[a]\nsize', /a\.fio:2: size has no value/],
    ['[a]\nsize=${QPAIR_UNSET}', /a\.fio:2: '\$\{QPAIR_UNSET\}' is not set/],
    ['[a]\ninclude b.fio', /a\.fio:2: cannot read the included file 'b\.fio'/],
    ['[a]\nrw=randtrim\nverify=md5', /a\.fio:3: verify .* the job trims/],
    ['[a]\nhipri\npolicy=pas', /a\.fio:3: policy .* hipri means poll/],
    ['size=1m\n[a]', /a\.fio:1: .* outside any section/],
    ['[a\n', /a\.fio:1: .* not a section/],
    ['[a]\n'.repeat(1025), /past 1024 jobs/],
  ])('is refused with the place and the cause (%#)', (text, message) => {
    expect(() => parse(text)).toThrow(message);
  });

  test('may be 1 MiB and no more', () => {
    expect(readJobFile(saved('full.fio', '[a]\n;'.padEnd(2 ** 20)))).toHaveLength(1);
    expect(() => readJobFile(saved('over.fio', '[a]\n;'.padEnd(2 ** 20 + 1)))).toThrow(/over the limit of 1 MiB/);
  });

  test('of any text gives sound jobs, or an error that names its place', () => {
    const pieces = fc.constantFrom(
      ...'0 1 4k 1e400 -1 50 % : , / - . \\ ${ } = randrw zipf: poll null: __proto__'.split(' '),
    );
    const value = fc.oneof(
      fc.array(pieces, { maxLength: 4 }).map((all) => all.join('')),
      fc.string({ unit: 'binary' }),
    );
    const option = fc.tuple(fc.constantFrom(...Object.keys(JOB_OPTIONS)), value).map((pair) => pair.join('='));
    const line = fc.oneof({ arbitrary: option, weight: 12 }, fc.constantFrom('[global]', '[b]', 'constructor'), value);
    let accepted = 0;
    const property = fc.property(fc.array(line, { maxLength: 3 }), (lines) => {
      let text = '';
      try {
        const jobs = parse(['[a]', ...lines].join('\n'));
        text = JSON.stringify(jobs, (_, each) => (Number.isNaN(each) ? 'not a number' : each));
        accepted++;
      } catch (error) {
        expect(error).toMatchObject({ code: 'ERR_QPAIR_INVALID', message: expect.stringMatching(/a\.fio:\d+/) });
      }
      expect(text).not.toContain('not a number');
    });
    fc.assert(property, { seed: 5, numRuns: 3000 });
    expect(accepted).toBeGreaterThan(300);
  });
});

describe('options', () => {
  test("default to fio's values", () => {
    expect(one({})).toMatchObject({
      action: 'read',
      distribution: undefined,
      blockSizes: { read: { split: [{ bytes: 4096 }] } },
      depth: 1,
      readShare: 0.5,
      invalidate: true,
      queue: { direct: false, policy: 'interrupt', api: 'loop' },
    });
  });

  test("are the same under fio's aliases, and with dashes", () => {
    const aliased = { readwrite: 'rw', blocksize: '8k', io_limit: '1m', timeout: 5, 'wait-for-previous': 1, ba: 512 };
    expect(one(aliased)).toEqual(one({ rw: 'rw', bs: '8k', io_size: '1m', runtime: 5, stonewall: 1, blockalign: 512 }));
  });

  test('that set the same thing yield to the later one', () => {
    expect(one({ rwmixread: 90, rwmixwrite: 25, direct: 1, buffered: 1 })).toMatchObject({
      readShare: 0.75,
      queue: { direct: false },
    });
    expect(one({ rwmixwrite: 25, rwmixread: 90, buffered: 0 })).toMatchObject({
      readShare: 0.9,
      queue: { direct: true },
    });
  });

  test('for a blocking engine mean a depth of 1, and say so', () => {
    expect(one({ ioengine: 'psync', iodepth: 16 })).toMatchObject({
      depth: 1,
      warnings: [expect.stringMatching(/psync/)],
    });
  });

  test('that only tune fio are accepted', () => {
    const { options, ...tuned } = one({ thread: 1, fixedbufs: 1, registerfiles: 1, gtod_reduce: 1, kb_base: 1024 });
    expect({ ...tuned, options: {} }).toEqual(one({}));
  });

  test.each([
    ['a:b', ['a', 'b']],
    [String.raw`/dev/disk/by-path/pci-0000\:00\:04.0`, ['/dev/disk/by-path/pci-0000:00:04.0']],
    ['vfio://0000:00:04.0/1:vfio://0000:00:05.0/1', ['vfio://0000:00:04.0/1', 'vfio://0000:00:05.0/1']],
    ['a:nvme+tcp://127.0.0.1:4420/nqn.2014-08.org:x/1', ['a', 'nvme+tcp://127.0.0.1:4420/nqn.2014-08.org:x/1']],
  ])('split filename=%s at the right colons', (filename, targets) => {
    expect(one({ filename }).targets).toEqual(targets);
  });
});
