// The engine of a job, and how its requests are submitted and reaped.

import { ENGINE_NAMES, type EngineName, type EngineWish } from '../../../backends/backend.js';
import { errorOf, failureOf, invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { MAX_DEPTH } from '../../../base/request.js';
import { whole } from '../../../base/units.js';
import type { Annotation } from '../../../disk/types.js';
import { parsePolicy } from '../../../policies/text.js';
import type { OptionName } from '../options.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';
import { type KernelSettings, readKernel } from './kernel.js';

export const QUEUE_OPTIONS = {
  ioengine: { value: 'ENGINE', help: "auto, io_uring, aio, threads, null, or one of fio's such as libaio or psync" },
  iodepth: { value: 'N', help: 'requests in flight (default 1)' },
  iodepth_batch_submit: { value: 'N', help: 'the most requests to send at once', aliases: ['iodepth_batch'] },
  iodepth_batch_complete_min: {
    value: 'N',
    help: 'completions to wait for when the queue is full (default 1)',
    aliases: ['iodepth_batch_complete'],
  },
  iodepth_batch_complete_max: { value: 'N', help: 'the most completed requests to replace at once' },
  iodepth_low: { value: 'N', help: 'let a full queue drain to this depth' },
  serialize_overlap: { help: 'hold a request back while another to the same bytes is in flight' },
  io_submit_mode: { value: 'MODE', help: '' },
  direct: { help: 'bypass the page cache' },
  buffered: { help: 'the opposite of direct' },
  hipri: { help: 'poll the device, and fail if it cannot be polled' },
  policy: { value: 'POLICY', help: 'how to wait, such as poll, pas or cinterrupts:delta=15us (default interrupt)' },
  api: { value: 'API', help: 'loop (the default) or promise' },
  annotation: { value: 'MARK', help: 'mark every request as urgent, barrier or none' },
  'shared-queue': { help: 'run the jobs of a group on one thread and one queue' },
} as const satisfies OptionSpecs;

const BLOCKING_ENGINES = ['sync', 'psync', 'vsync', 'pvsync', 'pvsync2'];
export const ENGINES = [...ENGINE_NAMES, 'io_uring_cmd', 'null', 'libaio', 'posixaio', ...BLOCKING_ENGINES];

/** What the jobs of one queue must agree on. */
export interface QueueSettings {
  readonly api: 'loop' | 'promise';
  readonly engine: EngineName;
  /** For one of fio's engines, which runs as fio's does where the target and the policy allow it. */
  readonly engineWish: EngineWish | undefined;
  readonly direct: boolean;
  /** As `--policy` takes it. */
  readonly policy: string;
  readonly kernel: KernelSettings;
}

/** `Job` has these as fields of its own. */
export interface SubmissionSettings {
  /** The job's `ioengine` in lower case, or the default. */
  readonly engineName: string;
  readonly depth: number;
  /** The most requests to send in one call; 0 for all that are ready. */
  readonly submitBatch: number;
  /** How many requests must complete before a full queue is filled again. */
  readonly completeBatch: number;
  /** The most completions to take in before issuing again. */
  readonly reapBatch: number;
  /** Whether submission latency is timed apart. */
  readonly timesSubmission: boolean;
  readonly serializesOverlap: boolean;
  readonly annotation: Annotation | undefined;
  readonly queue: QueueSettings;
  readonly sharedQueue: boolean;
}

function readEngine(given: JobSettings): string {
  const engine = given.get('ioengine', (text, label) => {
    if (ENGINES.includes(text.toLowerCase())) return text.toLowerCase();
    throw invalid(`${label} is ${show(text)}, which qpair lacks`, `use one of ${ENGINES.join(', ')}`);
  });
  return engine ?? given.conventions.engine;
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
  if (!given.isOn('hipri')) return policy ?? 'interrupt';
  if (policy !== undefined && policy !== 'poll') {
    throw given.refuse('policy', 'but hipri means poll', 'leave one of them out');
  }
  return 'poll:device';
}

function wishOf(engine: string): EngineWish | undefined {
  if (engine === 'libaio') return 'aio';
  if (engine === 'pvsync2') return 'sync with flags';
  return BLOCKING_ENGINES.includes(engine) ? 'sync' : undefined;
}

function readBatches(given: JobSettings, depth: number) {
  const batch = (name: OptionName) => {
    const count = given.get(name, whole(0));
    return count === undefined ? undefined : Math.min(count, depth);
  };
  const asked = batch('iodepth_batch_submit');
  const submit = asked === 0 ? depth : asked;
  const min = batch('iodepth_batch_complete_min') || 1;
  const max = batch('iodepth_batch_complete_max');
  const completeBatch = Math.max(min, depth - (batch('iodepth_low') ?? depth));
  if (given.conventions.takesRequestsSingly) {
    return { submitBatch: submit ?? 1, completeBatch, reapBatch: Math.max(min, max ?? 0) };
  }
  const limits = [submit, max ? Math.max(max, min) : undefined].flatMap((limit) => limit ?? []);
  return { submitBatch: limits.length > 0 ? Math.min(...limits) : 0, completeBatch, reapBatch: depth };
}

export function readQueue(given: JobSettings, isRandom: boolean, warnings: string[]): SubmissionSettings {
  const engine = readEngine(given);
  const isBlocking = BLOCKING_ENGINES.includes(engine);
  const asked = given.get('iodepth', whole(1, MAX_DEPTH)) ?? 1;
  const depth = isBlocking ? 1 : asked;
  if (depth < asked) warnings.push(`ioengine=${engine} means a depth of 1, so iodepth=${asked} has no effect`);
  if (given.get('io_submit_mode', value.keyword(['inline', 'offload'])) === 'offload') {
    warnings.push("io_submit_mode=offload ran on the job's own thread; a rate keeps its schedule there too");
  }
  const [direct, buffered] = [given.isOn('direct'), given.isOn('buffered', true)];
  const api = given.get('api', value.keyword(['loop', 'promise'])) ?? 'loop';
  const isUntimed = [given.isOn('gtod_reduce'), given.isOn('disable_slat')].includes(true);
  const isAsynchronous = !isBlocking && (engine !== 'null' || depth > 1);
  return {
    engineName: engine,
    depth,
    ...readBatches(given, depth),
    timesSubmission: given.conventions.timesSubmission && isAsynchronous && api === 'loop' && !isUntimed,
    serializesOverlap: given.isOn('serialize_overlap') && depth > 1,
    annotation: given.get('annotation', value.keyword(['urgent', 'barrier', 'none'])),
    queue: {
      api,
      engine: ENGINE_NAMES.find((name) => name === engine) ?? 'auto',
      engineWish: wishOf(engine),
      direct: given.last('direct', 'buffered') === 'direct' ? direct : !buffered,
      policy: readPolicy(given),
      kernel: readKernel(given, { engine, isRandom }, warnings),
    },
    sharedQueue: given.isOn('shared-queue'),
  };
}
