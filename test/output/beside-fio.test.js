// The installed fio is the oracle for the form of each output. One run prints them all, so they must also agree.
import { beforeEach, describe, expect, test } from 'vitest';
import { abbreviate } from '#lib/report/fio/numbers.js';
import { runCommand } from '../support/child.js';
import { formatsOf, hasFio, qpair, withJobFile } from './support.js';

/** The lines of a text without what depends on the timing: figures, their units, and the rows that they fill. */
function formOf(text) {
  return text
    .replace(/^qpair: .*\n/gm, '')
    .replace(/^ {2}lat \(.sec\) {3}: (>?=?\d+=\d+\.\d\d%(, |\n)){1,5}/gm, 'CLASSES\n')
    .replace(/(CLASSES\n)+/g, 'CLASSES\n')
    .replaceAll(',\n     |', ',')
    .replace(/(pid=\d+): \w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}$/gm, '$1')
    .replace(/\(.sec\)/g, '(sec)')
    .replace(/\( *[KM]i(B|bit)\/s\)/g, '($1/s)')
    .replace(/\[ *\d+\]/g, '[N]')
    .replace(/\d[\d.]*(?:[kKMG]i?)?(B|bit)/g, 'N$1')
    .replace(/(IOPS|min|max)= *\d[\d.]*[kM]?/g, '$1=N')
    .replace(/^( {2}mixed: IOPS=N, BW=)0 \(0\)/gm, '$1NB/s (NB/s)') // With `both`, fio 3.33 loses this figure.
    .replace(
      /(?<!issued.*|latency .*)([=/-]) *\d+(\.\d+)?/g,
      (_, sign, part = '') => `${sign}N${part.replace(/\d/g, 0)}`,
    )
    .replace(/(ios|merge|ticks)=N\/N/g, '$1')
    .split('\n');
}

const kindOf = (field) =>
  field.replace(/^(fio-3\.\d+).*/, '$1').replace(/\d+(?![\d.]*%=)(\.\d+)?/g, (_, part = '') => `N${part.length}`);

/** The path of each value, but for the latencies that name the bins. */
function pathsOf(value, path = '') {
  if (typeof value !== 'object' || path.endsWith('/bins')) return [`${path} ${typeof value}`];
  const entries = Object.entries(value).filter(([key]) => key !== 'qpair' && !key.endsWith(' options'));
  return entries.flatMap(([key, inner]) => pathsOf(inner, `${path}/${key}`));
}

function expectAgreement({ terse, document, text }) {
  const blocks = text.split(/^\S+: \(groupid/m).slice(1);
  const lines = terse.filter(([version]) => version !== '');
  for (const [at, job] of document.jobs.entries()) {
    const name = job.read ? 'read' : 'mixed';
    const { io_kbytes, bw, iops, runtime, total_ios, slat_ns, clat_ns, lat_ns } = job[name];
    // These positions are from fio's manual, which counts from 1. Version 2 has no field for fio's version.
    const field = (position) => Number(lines[at][position - (lines[at][0] === '2' ? 2 : 1)]);
    expect([6, 7, 8, 9].map(field)).toEqual([io_kbytes, bw, Math.floor(iops), runtime]);
    for (const [position, { mean }] of [
      [12, slat_ns],
      [16, clat_ns],
      [40, lat_ns],
    ]) {
      expect(field(position)).toBeCloseTo(mean / 1000, 5);
    }
    expect(slat_ns.mean + clat_ns.mean).toBeCloseTo(lat_ns.mean, 3);
    if (total_ios === 0) continue;
    const section = blocks[at].slice(blocks[at].indexOf(`  ${name}: `));
    const [, count, prefix, ms] = /IOPS=([\d.]+)([kM]?),.*\/(\d+)msec/.exec(section);
    expect((count * { '': 1, k: 1e3, M: 1e6 }[prefix]) / iops).toBeCloseTo(1, iops > 100 ? 1 : -1);
    expect(Number(ms)).toBe(runtime);
    const [, unit, mean] = / {5}lat \((.)sec\).*avg= *([\d.]+)/.exec(section);
    expect((mean * { n: 1, u: 1e3, m: 1e6 }[unit]) / lat_ns.mean).toBeCloseTo(1, 2);
  }
}

describe.concurrent('beside fio', () => {
  beforeEach(({ skip }) => skip(!hasFio, 'fio is not installed'));

  // A sample is a minute long, so that neither program has one however slow the machine is.
  const common = '[global] size=256k bwavgtime=60000 iopsavgtime=60000';
  test.each([
    [
      3,
      `[a] rw=trimwrite ioengine=null [b] stonewall rw=write fsync=10 description=x,y numjobs=2 group_reporting
        [c] stonewall ioengine=libaio iodepth=4 rw=randread continue_on_error=all`,
    ],
    [
      4,
      `[a] thread unified_rw_reporting=mixed rw=randwrite percentile_list=50:99.9 disk_util=0 unit_base=1
        [b] stonewall ioengine=libaio slat_percentiles=1 lat_percentiles=1 clat_percentiles=0 disk_util=0 nrfiles=2 size=2m`,
    ],
    [5, '[a] unified_rw_reporting=both clat_percentiles=0 significant_figures=6'],
    [2, '[a] lat_percentiles=1 description=d'],
  ])('every format has the same form, with terse version %i', async (version, jobs) => {
    const line = `a.fio --output-format=normal,json+ --append-terse --terse-version=${version}`;
    const runs = await Promise.all([
      runCommand('fio', line.split(' '), { cwd: withJobFile(`${common} ${jobs}`) }),
      qpair(withJobFile(`${common} ${jobs}`), `fio ${line}`),
    ]);
    expect(runs[1]).toMatchObject({ status: 0, stderr: '' });
    const [theirs, ours] = runs.map(({ stdout }) => formatsOf(stdout));
    expect(ours.header.map((each) => each.replace(/-qpair-.*/, '').replace(/^fio-3.*/, 'fio'))).toEqual(
      theirs.header.map((each) => each.replace(/^fio-3.*/, 'fio')),
    );
    expect(formOf(ours.text)).toEqual(formOf(theirs.text));
    expect(ours.terse.map((fields) => fields.map(kindOf))).toEqual(theirs.terse.map((fields) => fields.map(kindOf)));
    expect(pathsOf(ours.document).sort()).toEqual(pathsOf(theirs.document).sort());
    expectAgreement(ours);
  });

  test('a timed job has the same lines of samples and of status', async () => {
    const job = '[a] ioengine=null size=1m rate_iops=1000 runtime=750ms time_based bwavgtime=200 iopsavgtime=200';
    const [theirs, ours] = await Promise.all([
      runCommand('fio', ['a.fio'], { cwd: withJobFile(job) }),
      qpair(withJobFile(job), 'fio a.fio --eta=always --eta-interval=250ms'),
    ]);
    const samples = ({ stdout }) => formOf(stdout).filter((line) => line.includes('samples='));
    expect(samples(ours)).toHaveLength(2);
    expect(samples(ours)).toEqual(samples(theirs));
    // fio itself gives its rates only from the third second, which is too long to wait for.
    expect(ours.stdout).toMatch(
      /Jobs: 1 \(f=1\): \[R\(1\)\]\[[-\d.]+%\]\[r=[\d.]+\w+\/s\]\[r=\d+ IOPS\]\[eta .*?\] *\r/,
    );
  });

  test('numbers are abbreviated in the same way', async () => {
    const sizes = [
      [9999, 10_000, 10_496],
      [102_399, 1_023_999, 1_048_575],
      [999_500, 10_239_999, 10_747_904],
    ];
    const jobs = [1, 3, 4, 6].flatMap((figures) =>
      [1000, 1024].flatMap((base) => sizes.map((three) => ({ figures, base, three }))),
    );
    const sections = jobs.map(
      ({ figures, base, three }) => `[a] kb_base=${base} significant_figures=${figures} bs=${three}`,
    );
    const cwd = withJobFile(`[global] ioengine=null size=20000000 number_ios=1 thread ${sections.join(' ')}`);
    const { stdout } = await runCommand('fio', ['a.fio'], { cwd });
    expect(
      jobs.flatMap(({ figures, base, three }) => three.map((size) => abbreviate(size, figures, base === 1024))),
    ).toEqual([...stdout.matchAll(/\([RWT]\) (\S+?)B-/g)].map(([, text]) => text));
  });
});
