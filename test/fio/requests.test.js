// The installed fio is the oracle for the requests that really leave: their files, positions, sizes and order, the
// flushes among them, and the times at which the page cache is dropped.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { JOB_OPTIONS } from '#lib/workload/jobs/options.js';
import { BLOCK, witness } from './witness.js';

const isTransfer = ({ op }) => op === 'read' || op === 'write';
const transfersOf = ({ requests }) => requests.filter(isTransfer);
const blocksOf = (job) => transfersOf(job).map(({ position }) => position / BLOCK);
const shareOf = (items, matches) => items.filter(matches).length / items.length;

/**
 * The transfers in order, each with what happened since the one before. fio drops the cache as it opens each file, and
 * may flush twice in a row, so only whether that happened counts. Nothing is lost by dropping the cache at the end.
 */
function storyOf({ requests }, { flushKinds }) {
  const [used, dropped, flushes] = [new Set(), new Set(), new Set()];
  const story = [];
  for (const { op, file, position, length } of requests) {
    if (op === 'drop' && used.has(file)) dropped.add(file);
    if (op.endsWith('sync') && used.size > 0) flushes.add(flushKinds ? op : 'flush');
    if (!isTransfer({ op })) continue;
    story.push(...flushes, ...(dropped.delete(file) ? ['drop'] : []), `${op} ${length} at ${position} of ${file}`);
    used.add(file);
    flushes.clear();
  }
  return [...story, ...flushes];
}

/** Jobs with no random choice, for which both commands must make fio's very requests. */
const EXACT = `
  filename=@.old io_size=12k loops=3
  filename=@.old io_size=40k loops=3
  filename=@.old size=16k io_size=50%
  filename=@.old size=16k io_size=40k loops=2
  filename=@.old size=16k io_size=24k loops=3
  filename=@.old number_ios=3 loops=2
  filename=@.old bs=16k loops=3 invalidate=0
  filename=@.old size=8k offset=10%
  filename=@.old size=8k offset=10% offset_align=16k
  filename=@.old filesize=32k offset=8k
  filename=@.old size=50% blockalign=8k direct=1
  filename=@.old rw=write size=8k file_append=1
  filename=@.old rw=write size=16k loops=2 end_fsync=1
  filename=@.old rw=write size=16k loops=2 fsync_on_close=1 end_fsync=0
  filename=@.old rw=write size=16k io_size=40k fsync_on_close=1
  filename=@.old rw=write size=16k loops=2 fsync=3
  filename=@.old rw=write fsync=4 fsync_on_close=1 bs=4k,8k
  filename=@.old rw=write fdatasync=5 buffered=1
  filename=@.old rw=rw rwmixread=0 fsync=2
  filename=@.old rw=rw rwmixwrite=0 fsync=2
  filename=@.old rw=read:4k
  filename=@.old rw=read:8k size=40k
  filename=@.old rw=read:8k size=40k loops=2
  filename=@.old rw=read:-8k
  filename=@.old rw=write:8k offset=8k size=40k
  filename=@.old rw=randread percentage_random=0
  filename=@.old zonemode=strided zonesize=8k zoneskip=12k
  filename=@.old zonemode=strided zonesize=24k zonerange=16k
  filename=@.old bsrange=8k-8k
  filename=@.old bssplit=16k/100
  filename=@.old:@.new rw=write size=32k
  rw=write nrfiles=3 size=48k file_service_type=sequential
  rw=write nrfiles=3 size=48k file_service_type=roundrobin:3
  nrfiles=2 filesize=16k size=24k
  rw=write size=16k filename_format=$jobname-$filenum.data
  rw=write size=16k unlink=1
  rw=write size=64k number_ios=2 overwrite=0 fallocate=none
  rw=write size=64k number_ios=2 overwrite=0 fallocate=keep
  rw=write size=64k number_ios=2 overwrite=0 fallocate=truncate
  rw=write size=64k number_ios=2 create_on_open=1
  rw=write size=16k overwrite=1 allow_file_create=1
  rw=write size=16k create_only=1
  rw=write size=16k verify=crc32c do_verify=0 verify_state_save=1
  rw=write size=16k verify=pattern verify_pattern=0xaa55 verify_state_save=0 end_fsync=1
  rw=write size=32k verify=crc32c verify_backlog=3 verify_state_save=0 end_fsync=1
  rw=write size=32k verify=md5 verify_backlog=3 verify_backlog_batch=1 verify_state_save=0 end_fsync=1`;

/** Those in which `qpair bench` has a convention of its own. */
const EXACT_FOR_FIO = `
  filename=@.old size=10k
  filename=@.old filename=@.new rw=write size=32k
  filename=@.old rw=write size=128k number_ios=1
  filename=@/a/b rw=write size=8k
  rw=write size=16k verify=crc32c do_verify=0`;

/** Options that must leave the requests as they are. */
const NEUTRAL =
  `iodepth=4 iodepth_batch_submit=2 iodepth_batch_complete_min=1 iodepth_batch_complete_max=1 iodepth_low=1
  serialize_overlap=1 rate=100m rate_iops=50000 rate_process=poisson thinktime=1 thinktime_blocks=2 startdelay=0 runtime=60
  max_latency=60s rate_min=1 rate_iops_min=1 rate_cycle=100 continue_on_error=all ignore_error=EIO new_group
  cpus_allowed_policy=split exitall_on_error exit_what=group randseed=5 randrepeat=0 norandommap zero_buffers
  verify_fatal=1 verify_dump=1 percentile_list=50 fadvise_hint=0 nice=1 thread`.split(/\s+/);

/** Random mixtures of the options that shape a sequential job. */
function seededJobs() {
  const maybe = (...words) => fc.constantFrom('', ...words);
  const job = fc.tuple(
    fc.constantFrom('rw=read', 'rw=write', 'rw=write fsync=3', 'rw=write end_fsync=1'),
    fc.constantFrom('filename=@.old size=32k', 'size=48k', 'size=48k nrfiles=2', 'filename=@.old size=32k offset=16k'),
    maybe('bs=8k', 'bs=2k'),
    maybe('io_size=24k', 'io_size=96k', 'number_ios=5'),
    maybe('loops=2', 'loops=3'),
    maybe('invalidate=0'),
  );
  // In fio a flush takes a file's turn, which is a listed difference.
  const isComparable = ([rw, files]) => !(rw.includes('fsync=3') && files.includes('nrfiles'));
  const shapes = fc.sample(job.filter(isComparable), { seed: 17, numRuns: 16 });
  const neutralsOf = (index) => NEUTRAL.filter((_, at) => at % shapes.length === index);
  return shapes.map((words, index) => [...words, ...neutralsOf(index)].filter(Boolean).join(' '));
}

const sortedBlocks = (job) => blocksOf(job).sort((a, b) => a - b);
const distinctShare = (job) => new Set(blocksOf(job)).size / blocksOf(job).length;
const stepShare = (step) => (job) => shareOf(blocksOf(job), (block, at, all) => block - all[at - 1] === step);
const blockShare = (end) => (job) => shareOf(blocksOf(job), (block) => block < end);
const meanLength = (job) =>
  transfersOf(job).reduce((sum, { length }) => sum + length, 0) / transfersOf(job).length / BLOCK;
const flushesPerTransfer = (job) =>
  job.requests.filter(({ op }) => op.endsWith('sync')).length / transfersOf(job).length;

/** Jobs on a file of 512 blocks, each with a figure that must be fio's, within a margin if there is one. */
const RANDOM = [
  ['rw=randread', sortedBlocks],
  ['rw=randread norandommap random_generator=lfsr', sortedBlocks],
  ['rw=randwrite bs=64k io_size=25% loops=4', sortedBlocks],
  [
    'rw=randread zonemode=strided zonesize=64k zonerange=256k size=2m io_size=512k',
    (job) => blocksOf(job).map((block) => block >> 6),
  ],
  ['rw=randread norandommap', distinctShare, 0.06],
  ['rw=randread random_distribution=normal', distinctShare, 0.07],
  ['rw=randread random_distribution=zipf:1.2', distinctShare, 0.07],
  ['rw=randread random_distribution=pareto:0.2', distinctShare, 0.07],
  ['rw=randread random_distribution=zoned:80/10:20/', blockShare(51), 0.08],
  ['rw=randread random_distribution=zoned_abs:70/256k:30/1m', blockShare(64), 0.08],
  ['rw=randread norandommap percentage_random=30', stepShare(1), 0.08],
  ['rw=randread:4 norandommap', stepShare(1), 0.02],
  ['rw=randread:4 rw_sequencer=identical', stepShare(0), 0.02],
  ['rw=randread blockalign=1k norandommap', (job) => shareOf(blocksOf(job), Number.isInteger), 0.08],
  ['bsrange=1k-4k bs_unaligned size=1m', (job) => shareOf(transfersOf(job), ({ length }) => length % 1024 !== 0), 0.3],
  ['bssplit=2k/75:10k/25', meanLength, 0.15],
  ['rw=randrw rwmixread=70', (job) => shareOf(transfersOf(job), ({ op }) => op === 'read'), 0.08],
  ['rw=randrw rwmixread=90 fsync=1 size=512k', flushesPerTransfer, 0.3],
];

const linesOf = (text) => text.trim().split(/\n\s*/);
const COMMON = [...linesOf(EXACT), ...seededJobs()];

describe('the requests that leave', () => {
  test("are fio's, for jobs that make no random choice", { timeout: 120_000 }, async (context) => {
    const all = [...COMMON, ...linesOf(EXACT_FOR_FIO)];
    const [theirs, asFio, asBench] = await Promise.all([
      witness(context, 'fio', all),
      witness(context, 'qpair fio', all),
      witness(context, 'qpair bench', COMMON),
    ]);
    for (const [ours, flushKinds] of [
      [asFio, true],
      [asBench, false],
    ]) {
      const describeAll = (jobs) =>
        Object.fromEntries(ours.map((_, at) => [all[at], [...storyOf(jobs[at], { flushKinds }), ...jobs[at].files]]));
      expect.soft(describeAll(ours)).toEqual(describeAll(theirs));
    }
    expect(theirs.filter((job) => transfersOf(job).length === 0)).toHaveLength(1);
  });

  test("are spread as fio's are, for random jobs", { timeout: 120_000 }, async (context) => {
    const jobs = RANDOM.map(([words]) => `filename=@.old ${words}`);
    const [theirs, ours] = await Promise.all(
      ['fio', 'qpair fio'].map((each) => witness(context, each, jobs, 512 * BLOCK)),
    );
    for (const [at, [words, figureOf, margin]] of RANDOM.entries()) {
      const [expected, found] = [figureOf(theirs[at]), figureOf(ours[at])];
      if (margin === undefined) expect.soft(found, words).toEqual(expected);
      else expect.soft(Math.abs(found - expected), `${words}: ${found} and ${expected}`).toBeLessThan(margin);
    }
  });
});

/** The options whose effect does not show in these system calls, or that fio 3.33 lacks, by the test that covers them. */
const ELSEWHERE = {
  'test/fio/runner.test.js': `directory fill_device pre_read offset_increment numjobs stonewall wait_for exitall group_reporting
    flow flow_id flow_sleep verify_only verify_state_load`,
  'test/workload': `time_based ramp_time random_sequence_stride latency_target latency_window latency_percentile latency_run
    cpus_allowed cpumask sync sqthread_poll sqthread_poll_cpu prio prioclass`,
  'test/cli': 'name ioengine hipri policy api annotation shared-queue',
};

test('every option that shapes requests is compared with fio here, or is known to be tested elsewhere', async () => {
  const topics = await Promise.all(
    ['files', 'pattern', 'timing', 'queue', 'kernel', 'verify', 'limits', 'grouping'].map(
      (name) => import(`../../dist/workload/jobs/fields/${name}.js`),
    ),
  );
  const tables = topics.flatMap((topic) => Object.entries(topic).filter(([name]) => name.endsWith('_OPTIONS')));
  const listed = tables.flatMap(([, table]) => Object.keys(table)).filter((name) => JOB_OPTIONS[name].help !== '');
  const texts = [...COMMON, EXACT_FOR_FIO, ...RANDOM.map(([words]) => words), ...Object.values(ELSEWHERE)];
  const covered = new Set(texts.flatMap((text) => text.split(/\s+/).map((word) => word.split('=')[0])));
  expect(listed.length).toBeGreaterThan(80);
  expect(listed.filter((name) => !covered.has(name))).toEqual([]);
});
