import type { OptionSpecs } from '../../base/input/arguments.js';

const WORKLOAD = {
  name: { value: 'NAME', help: 'start a job; the options before the first job apply to all' },
  filename: { value: 'A[:B…]', help: 'the files or devices of the job' },
  directory: { value: 'DIR', help: "where the job's files are" },
  nrfiles: { value: 'N', help: 'how many files to make, without a filename', aliases: ['nr_files'] },
  size: { value: 'SIZE', help: 'the size of the region to use, or a percentage of the target' },
  filesize: { value: 'SIZE', help: 'the size of each file' },
  offset: { value: 'SIZE', help: 'where the region starts', aliases: ['fileoffset'] },
  offset_increment: { value: 'SIZE', help: 'added to the offset for each clone' },
  allow_file_create: { help: 'make missing files (default 1)' },
  unlink: { help: 'remove the files that this run made' },
  rw: {
    value: 'PATTERN',
    help: 'read (the default), write, rw, trim or trimwrite; each also with rand before it',
    aliases: ['readwrite'],
  },
  rwmixread: { value: 'PERCENT', help: 'the share of reads in a mix (default 50)' },
  rwmixwrite: { value: 'PERCENT', help: 'the share of writes in a mix' },
  bs: { value: 'SIZE', help: 'the size of a request (default 4k), or READ,WRITE,TRIM', aliases: ['blocksize'] },
  bsrange: { value: 'MIN-MAX', help: 'a range of request sizes', aliases: ['blocksize_range'] },
  bssplit: { value: 'SIZE/PERCENT:…', help: 'weighted request sizes' },
  blockalign: { value: 'SIZE', help: 'the alignment of random requests', aliases: ['ba'] },
  norandommap: { help: 'pick blocks independently, instead of each one once' },
  random_distribution: { value: 'KIND', help: 'random, zipf:THETA or pareto:H' },
  randseed: { value: 'N', help: 'the seed of all random choices' },
  randrepeat: { help: 'make the same choices in every run (default 1)', aliases: ['allrandrepeat'] },
  iodepth: { value: 'N', help: 'requests in flight (default 1)' },
  iodepth_batch_submit: { value: 'N', help: 'the most requests to send at once', aliases: ['iodepth_batch'] },
  iodepth_batch_complete_min: {
    value: 'N',
    help: 'completions to wait for when the queue is full (default 1)',
    aliases: ['iodepth_batch_complete'],
  },
  iodepth_batch_complete_max: { value: 'N', help: 'the most completed requests to replace at once' },
  iodepth_low: { value: 'N', help: 'let a full queue drain to this depth' },
  io_size: { value: 'SIZE', help: 'how much to move, if not the size of the region', aliases: ['io_limit'] },
  number_ios: { value: 'N', help: 'the most requests in a loop' },
  loops: { value: 'N', help: 'how many times to run' },
  runtime: { value: 'TIME', help: 'stop after this long', aliases: ['timeout'] },
  time_based: { help: 'repeat the workload until the run time is over' },
  ramp_time: { value: 'TIME', help: 'run this long before measuring' },
  startdelay: { value: 'TIME', help: 'wait this long before starting' },
  rate: { value: 'SIZE', help: 'bytes a second, or READ,WRITE,TRIM' },
  rate_iops: { value: 'N', help: 'requests a second, or READ,WRITE,TRIM' },
  rate_process: { value: 'KIND', help: 'linear (the default) or poisson' },
  thinktime: { value: 'TIME', help: 'pause between requests (a bare number is in µs)' },
  thinktime_blocks: { value: 'N', help: 'requests between pauses (default 1)' },
  direct: { help: 'bypass the page cache' },
  buffered: { help: 'the opposite of direct' },
  invalidate: { help: "drop the target's cached pages first (default 1)" },
  sync: { help: 'make each write durable' },
  fsync: { value: 'N', help: 'flush after every N writes' },
  fdatasync: { value: 'N', help: 'flush after every N writes' },
  end_fsync: { help: 'flush at the end', aliases: ['fsync_on_close'] },
  zero_buffers: { help: 'write zeros' },
  refill_buffers: { help: 'make new random data for every write' },
  verify: { value: 'METHOD', help: 'write blocks that identify themselves, and check them; such as crc32c' },
  do_verify: { help: 'read back after writing (default 1)' },
  verify_only: { help: 'only check what an earlier run of the job wrote' },
  verify_fatal: { help: 'stop at the first bad block' },
  numjobs: { value: 'N', help: 'clones of the job, each with a thread and a queue' },
  cpus_allowed: { value: 'LIST', help: 'the CPUs to run on, such as 0,2-3' },
  cpus_allowed_policy: { value: 'KIND', help: 'shared (the default), or split for one CPU to each clone' },
  stonewall: { help: 'wait for the jobs before this one', aliases: ['wait_for_previous'] },
  new_group: { help: 'start a reporting group' },
  group_reporting: { help: 'report the jobs of a group as one' },
  exitall: { help: 'stop the group when this job ends' },
  exitall_on_error: { help: 'stop the group when this job fails' },
  percentile_list: { value: 'A:B…', help: 'the latency percentiles to report' },
  write_lat_log: { help: '=PREFIX: log latencies to PREFIX_lat.N.log and PREFIX_clat.N.log' },
  write_bw_log: { help: '=PREFIX: log bandwidth to PREFIX_bw.N.log' },
  write_iops_log: { help: '=PREFIX: log IOPS to PREFIX_iops.N.log' },
  log_avg_msec: { value: 'MS', help: 'log one average for each such interval, instead of each I/O' },
  log_offset: { help: 'log the position of each I/O' },
  log_unix_epoch: { help: 'log times since 1970' },
  per_job_logs: { help: 'give each job its own logs (default 1)' },
  ioengine: {
    value: 'ENGINE',
    help: "auto (the default), io_uring, aio, threads, null, or one of fio's such as libaio or psync",
  },
  hipri: { help: 'poll the device, and fail if it cannot be polled' },
  policy: { value: 'POLICY', help: 'how to wait, such as poll, pas or cinterrupts:delta=15us (default interrupt)' },
  api: { value: 'API', help: 'loop (the default) or promise' },
  annotation: { value: 'MARK', help: 'mark every request as urgent, barrier or none' },
  'shared-queue': { help: 'run the jobs of a group on one thread and one queue' },
} as const satisfies OptionSpecs;

export type OptionName = keyof typeof WORKLOAD;

/** Options that change only how fio itself works or what it prints. */
const HARMLESS_FLAGS = `thread fixedbufs registerfiles nonvectored userspace_reap gtod_reduce disable_lat disable_clat
  disable_slat disable_bw disable_bw_measurement disk_util clat_percentiles lat_percentiles slat_percentiles
  softrandommap create_serialize create_fsync verify_state_save error_dump`;
const HARMLESS_VALUES = `description clocksource mem iomem mem_align iomem_align hugepage-size random_generator
  significant_figures log_entries verify_async verify_interval`;

/**
 * Options that leave the requests as they are, but would move fio's figures. The report says that they had no effect.
 */
const NOTED_FLAGS = 'sqthread_poll fadvise_hint';
const NOTED_VALUES = 'sqthread_poll_cpu force_async fallocate bwavgtime iopsavgtime';

const words = (text: string) => text.trim().split(/\s+/);

export const NOTED_OPTIONS: readonly string[] = words(`${NOTED_FLAGS} ${NOTED_VALUES}`);

/** Options that are accepted only with a value that says what qpair does anyway. */
export const FIXED_OPTIONS: Readonly<Record<string, readonly string[]>> = {
  allow_mounted_write: ['0'],
  cmd_type: ['nvme'],
  continue_on_error: ['none', '0'],
  create_on_open: ['0'],
  file_service_type: ['roundrobin'],
  io_submit_mode: ['inline'],
  kb_base: ['1024'],
  overwrite: ['1'],
  percentage_random: ['100'],
  pre_read: ['0'],
  scramble_buffers: ['1'],
  unified_rw_reporting: ['none', '0'],
  verify_dump: ['0'],
  zonemode: ['none'],
};

/** Every option that a job may have. */
export const JOB_OPTIONS: OptionSpecs = {
  ...WORKLOAD,
  ...Object.fromEntries([
    ...words(`${HARMLESS_FLAGS} ${NOTED_FLAGS}`).map((name) => [name, { help: '' }]),
    ...words(`${HARMLESS_VALUES} ${NOTED_VALUES}`).map((name) => [name, { value: 'VALUE', help: '' }]),
    ...Object.keys(FIXED_OPTIONS).map((name) => [name, { help: '' }]),
  ]),
};

const MAIN_NAMES = new Map(
  Object.entries(JOB_OPTIONS).flatMap(([name, { aliases = [] }]) =>
    [name, ...aliases].map((spelling) => [spelling.replaceAll('-', '_'), name] as const),
  ),
);

/** The name under which `JOB_OPTIONS` lists an option, however it was spelt. */
export function mainName(spelling: string): string | undefined {
  return MAIN_NAMES.get(spelling.replaceAll('-', '_'));
}
