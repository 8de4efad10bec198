// From fio's options to jobs. Nothing here looks at a target.

import { ENGINE_NAMES, type EngineWish } from '../../backends/backend.js';
import { errorOf, failureOf, invalid, show } from '../../base/errors.js';
import { oneOf } from '../../base/input/check.js';
import { MAX_DEPTH } from '../../base/request.js';
import { parseSize, whole } from '../../base/units.js';
import { parsePolicy } from '../../policies/text.js';
import { fileStem } from './files.js';
import { byDirection, directionsOf, type Job, type LogSettings, type QueueSettings } from './job.js';
import { FIXED_OPTIONS, NOTED_OPTIONS, type OptionName } from './options.js';
import { JobSettings, type Section, setting } from './settings.js';
import * as value from './values.js';

/** The most jobs in a run, counting clones, and the most files in a job. */
const MAX_JOBS = 1024;
const MAX_FILES = 256;

const PERCENTILES = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99, 99.5, 99.9, 99.95, 99.99];
const PATTERNS = ['read', 'write', 'trim', 'rw', 'trimwrite'].flatMap((name) => [name, `rand${name}`]);
const BLOCKING_ENGINES = ['sync', 'psync', 'vsync', 'pvsync', 'pvsync2'];
const ENGINES = [
  'auto',
  'io_uring',
  'io_uring_cmd',
  'aio',
  'threads',
  'null',
  'libaio',
  'posixaio',
  ...BLOCKING_ENGINES,
];
const CHECKSUMS = `1 crc32c crc32c-intel crc32 crc64 crc16 crc7 md5 xxhash sha1 sha256 sha512 sha3-224 sha3-256 sha3-384
  sha3-512 meta`.split(/\s+/);

function isOn(given: JobSettings, name: OptionName, byDefault = false): boolean {
  return given.get(name, value.flag) ?? byDefault;
}

/** For fio, a size of 0 is the same as none. */
function optionalAmount(given: JobSettings, name: OptionName) {
  const amount = given.get(name, value.amount);
  return amount !== undefined && ('bytes' in amount ? amount.bytes : amount.share) > 0 ? amount : undefined;
}

function readFiles(given: JobSettings, target: string | undefined) {
  const named = given.get('filename', value.nameList);
  if (named !== undefined && target !== undefined && named.join() !== target) {
    throw given.refuse('filename', `but the target is ${show(target)}`, 'give only one of them');
  }
  if (named !== undefined && named.length > MAX_FILES)
    throw given.refuse('filename', `which is over ${MAX_FILES} files`, 'name fewer');
  if (target !== undefined && given.has('directory')) {
    throw given.refuse('directory', `but the target is ${show(target)}`, 'give only one of them');
  }
  const fileCount = given.get('nrfiles', whole(1, MAX_FILES));
  const targets = target === undefined ? (named ?? []) : [target];
  if (targets.length > 0 && fileCount !== undefined && fileCount !== targets.length) {
    throw given.refuse('nrfiles', `but the job names ${targets.length}`, 'leave it out, or give a directory instead');
  }
  return {
    targets: given.get('ioengine', value.text) === 'null' ? ['null:'] : targets,
    directories: given.get('directory', value.nameList) ?? [],
    fileCount: fileCount ?? 1,
    size: optionalAmount(given, 'size'),
    fileSizeBytes: given.get('filesize', parseSize) || undefined,
    offset: given.get('offset', value.amount) ?? { bytes: 0 },
    offsetIncrement: given.get('offset_increment', value.amount) ?? { bytes: 0 },
    mayCreate: isOn(given, 'allow_file_create', true),
    unlink: isOn(given, 'unlink'),
    invalidate: isOn(given, 'invalidate', true),
  };
}

function readPattern(given: JobSettings) {
  const pattern = given.get('rw', oneOf([...PATTERNS, 'readwrite'])) ?? 'read';
  const action = (['read', 'write', 'trim', 'trimwrite'] as const).find((name) => name === pattern.replace('rand', ''));
  const shares = {
    rwmixread: given.get('rwmixread', value.percent),
    rwmixwrite: given.get('rwmixwrite', value.percent),
  };
  const mix = given.last('rwmixread', 'rwmixwrite');
  const even = isOn(given, 'norandommap') ? ({ kind: 'uniform' } as const) : ({ kind: 'once' } as const);
  const distribution = given.get('random_distribution', value.distribution) ?? even;
  const plain = given.get('bs', value.perDirection(value.blockBytes));
  const ranges = given.get('bsrange', value.perDirection(value.blockRange));
  const splits = given.get('bssplit', value.perDirection(value.blockSplit));
  const aligns = given.get('blockalign', value.perDirection(value.blockBytes));
  const repeats = isOn(given, 'randrepeat', true);
  return {
    action: action ?? ('mix' as const),
    readShare: mix === 'rwmixread' ? (shares.rwmixread ?? 0.5) : 1 - (shares.rwmixwrite ?? 0.5),
    distribution: pattern.startsWith('rand') ? distribution : undefined,
    blockSizes: byDirection(
      (each) => splits?.[each] ?? ranges?.[each] ?? { split: [{ bytes: plain?.[each] ?? 4096, share: 1 }] },
    ),
    alignBytes: byDirection((each) => aligns?.[each] ?? 0),
    seed: given.get('randseed', value.seed) ?? (repeats ? 0x51_7061 : Math.floor(Math.random() * 2 ** 31)),
  };
}

function readData(given: JobSettings, pattern: Pick<Job, 'action' | 'readShare'>): Pick<Job, 'data' | 'verify'> {
  const method = given.get('verify', oneOf(['0', 'none', ...CHECKSUMS])) ?? '0';
  const [only, reads] = [isOn(given, 'verify_only'), isOn(given, 'do_verify', true)];
  const [zeros, refilled] = [isOn(given, 'zero_buffers'), isOn(given, 'refill_buffers')];
  const data = refilled ? 'refilled' : 'scrambled';
  if (!CHECKSUMS.includes(method)) {
    if (only) throw given.refuse('verify_only', 'but the job has no verify', 'add verify=crc32c');
    return { data: zeros ? 'zeros' : data, verify: 'off' };
  }
  if (directionsOf(pattern).includes('trim'))
    throw given.refuse('verify', 'but the job trims', 'verify in another job');
  if (zeros) throw given.refuse('zero_buffers', 'but verify writes its own data', 'leave one of them out');
  if (only) return { data, verify: 'only' };
  return { data, verify: reads ? 'on' : 'write' };
}

function readTiming(given: JobSettings, warnings: string[]) {
  const runtimeNs = given.get('runtime', value.duration('s')) || Infinity;
  const timeBased = isOn(given, 'time_based');
  if (timeBased && runtimeNs === Infinity) warnings.push('time_based has no effect without a runtime');
  const rateBytes = given.get('rate', value.perDirection(parseSize));
  const rateIops = given.get('rate_iops', value.perDirection(whole(0)));
  const flushes = [given.get('fsync', whole(0)), given.get('fdatasync', whole(0))];
  const flushEvery = Math.min(...flushes.map((count) => count || Infinity));
  const sync = given.get('sync', (text, label) => oneOf(['0', '1', 'none', 'sync', 'dsync'])(text || '1', label));
  return {
    ioSize: optionalAmount(given, 'io_size'),
    maxIos: given.get('number_ios', whole(0)) || Infinity,
    runtimeNs,
    loops: given.get('loops', whole(0)) || 1,
    timeBased: timeBased && runtimeNs < Infinity,
    rampNs: given.get('ramp_time', value.duration('s')) ?? 0,
    startDelayNs: given.get('startdelay', value.duration('s')) ?? 0,
    rateBytes: byDirection((each) => rateBytes?.[each] ?? 0),
    rateIops: byDirection((each) => rateIops?.[each] ?? 0),
    poisson: given.get('rate_process', oneOf(['linear', 'poisson'])) === 'poisson',
    thinkNs: given.get('thinktime', value.duration('us')) ?? 0,
    thinkBlocks: given.get('thinktime_blocks', whole(1)) ?? 1,
    flushEvery: flushEvery === Infinity ? 0 : flushEvery,
    endFlush: isOn(given, 'end_fsync'),
    durable: sync !== undefined && sync !== '0' && sync !== 'none',
  };
}

function readPolicy(given: JobSettings): string {
  const policy = given.get('policy', (text, label) => {
    try {
      parsePolicy(text);
    } catch (error) {
      throw errorOf(failureOf(error), label);
    }
    return text;
  });
  if (!isOn(given, 'hipri')) return policy ?? 'interrupt';
  if (policy !== undefined && policy !== 'poll')
    throw given.refuse('policy', 'but hipri means poll', 'leave one of them out');
  return 'poll:device';
}

function wishOf(engine: string): EngineWish | undefined {
  if (engine === 'libaio') return 'aio';
  if (engine === 'pvsync2') return 'sync with flags';
  return BLOCKING_ENGINES.includes(engine) ? 'sync' : undefined;
}

function readQueue(given: JobSettings, warnings: string[]) {
  const engine = given.get('ioengine', oneOf(ENGINES)) ?? 'auto';
  const asked = given.get('iodepth', whole(1, MAX_DEPTH)) ?? 1;
  const depth = BLOCKING_ENGINES.includes(engine) ? 1 : asked;
  if (depth < asked) warnings.push(`ioengine=${engine} means a depth of 1, so iodepth=${asked} has no effect`);
  const batch = (name: OptionName) => {
    const count = given.get(name, whole(0));
    return count === undefined ? undefined : Math.min(count, depth);
  };
  const [submit, min, max] = [
    batch('iodepth_batch_submit'),
    batch('iodepth_batch_complete_min') || 1,
    batch('iodepth_batch_complete_max'),
  ];
  const [direct, buffered] = [isOn(given, 'direct'), isOn(given, 'buffered', true)];
  const queue: QueueSettings = {
    api: given.get('api', oneOf(['loop', 'promise'])) ?? 'loop',
    engine: ENGINE_NAMES.find((name) => name === engine) ?? 'auto',
    engineWish: wishOf(engine),
    direct: given.last('direct', 'buffered') === 'direct' ? direct : !buffered,
    policy: readPolicy(given),
  };
  const limits = [submit === 0 ? depth : submit, max ? Math.max(max, min) : undefined].flatMap((limit) => limit ?? []);
  return {
    depth,
    submitBatch: limits.length > 0 ? Math.min(...limits) : 0,
    completeBatch: Math.max(min, depth - (batch('iodepth_low') ?? depth)),
    annotation: given.get('annotation', oneOf(['urgent', 'barrier', 'none'])),
    queue,
    sharedQueue: isOn(given, 'shared-queue'),
  };
}

function readGrouping(given: JobSettings) {
  const onError = isOn(given, 'exitall_on_error') ? ('error' as const) : ('never' as const);
  return {
    clones: given.get('numjobs', whole(1, MAX_JOBS)) ?? 1,
    cpus: given.get('cpus_allowed', value.cpuList) ?? [],
    splitCpus: given.get('cpus_allowed_policy', oneOf(['shared', 'split'])) === 'split',
    stonewall: isOn(given, 'stonewall'),
    newGroup: isOn(given, 'new_group'),
    groupReporting: isOn(given, 'group_reporting'),
    exitAll: isOn(given, 'exitall') ? ('always' as const) : onError,
  };
}

function readLogs(given: JobSettings, jobName: string): LogSettings {
  const prefix = (name: OptionName) => given.get(name, (text, label) => value.text(text, label) || fileStem(jobName));
  return {
    latency: prefix('write_lat_log'),
    bandwidth: prefix('write_bw_log'),
    iops: prefix('write_iops_log'),
    averageNs: given.get('log_avg_msec', value.duration('ms')) ?? 0,
    perJob: isOn(given, 'per_job_logs', true),
    offsets: isOn(given, 'log_offset'),
    unixEpoch: isOn(given, 'log_unix_epoch'),
  };
}

function checkInertOptions(given: JobSettings, warnings: string[]): void {
  for (const { name, value: text, label } of given.all()) {
    if (Object.hasOwn(FIXED_OPTIONS, name) && !FIXED_OPTIONS[name].includes(text || '1')) {
      throw invalid(
        `${label} is ${show(text || '1')}, which qpair lacks`,
        `it has only ${name}=${FIXED_OPTIONS[name][0]}`,
      );
    }
    if (NOTED_OPTIONS.includes(name)) warnings.push(`${name} tunes fio, and has no effect here`);
  }
}

function defineJob(sectionName: string, given: JobSettings, target: string | undefined): Job {
  const name = given.get('name', value.text) ?? sectionName;
  const warnings: string[] = [];
  checkInertOptions(given, warnings);
  const pattern = readPattern(given);
  return {
    name,
    options: given.record(),
    ...readFiles(given, target),
    ...pattern,
    ...readData(given, pattern),
    verifyFatal: isOn(given, 'verify_fatal'),
    ...readTiming(given, warnings),
    ...readQueue(given, warnings),
    ...readGrouping(given),
    percentiles: given.get('percentile_list', value.percentiles) ?? PERCENTILES,
    logs: readLogs(given, name),
    warnings,
  };
}

/** The jobs of some sections. `target`, if given, is the target of them all. */
export function jobsOf(sections: readonly Section[], target?: string): Job[] {
  const globals = new JobSettings();
  const jobs: Job[] = [];
  let clones = 0;
  for (const { name, settings } of sections) {
    if (name === undefined) {
      globals.add(settings.filter((given) => given.name !== 'name'));
      continue;
    }
    const job = defineJob(name, new JobSettings(globals).add(settings), target);
    clones += job.clones;
    if (clones > MAX_JOBS)
      throw invalid(`job ${show(name)} takes the run past ${MAX_JOBS} jobs, clones included`, 'run fewer');
    jobs.push(job);
  }
  return jobs;
}

/** Jobs from options as the command line has them, such as `{ rw: 'randread', iodepth: 32 }`. */
export function defineJobs(
  jobs: readonly Readonly<Record<string, string | number | undefined>>[],
  target?: string,
): Job[] {
  const sections = jobs.map((options) => ({
    name: 'job',
    settings: Object.entries(options).flatMap(([name, given]) =>
      given === undefined ? [] : setting(name, `${given}`),
    ),
  }));
  return jobsOf(sections, target);
}
