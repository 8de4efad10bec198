// The verify state says how far a job wrote, so that a later run can check exactly that much. Its file has fio's name,
// and a format of qpair's own.

import { unlinkSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { explain, invalid, show } from '../../base/errors.js';
import { readTextFile } from '../../base/input/text-file.js';
import { fileStem } from '../jobs/files.js';
import type { Task } from '../plan/task.js';
import { saveFile } from './save-file.js';

const FORMAT = 'qpair verify state';
const VERSION = 1;
const MAX_BYTES = 32 * 2 ** 20;

/** How many writes a job made in the last pass that it began, and in the one before. */
export interface WriteProgress {
  readonly pass: number;
  readonly writes: number;
  readonly writesInPassBefore: number;
}

export interface VerifyState extends WriteProgress {
  readonly seed: number;
  readonly epoch: number;
  /** Whether other jobs wrote the same blocks at the same time. */
  readonly contended: boolean;
  /** Each is `FILE:POSITION`, where the file is its index in the job. */
  readonly failedWrites: readonly string[];
}

export function statePath({ job, index }: Pick<Task, 'job' | 'index'>): string {
  return `local-${fileStem(job.name)}-${index}-verify.state`;
}

/** All that decides where a task writes, but for its seed. */
function shapeOf({ job, regions }: Pick<Task, 'job' | 'regions'>): unknown {
  const { distribution, skipBytes, runLength, repeatsPlace, zones, fileService } = job;
  const shape = {
    'size or offset': regions.map(({ start, length }) => [start, length]),
    bs: [job.blockSizes.write, job.alignBytes.write],
    'order of blocks': [distribution, skipBytes, runLength, repeatsPlace, job.randomShare.write, zones, fileService],
  };
  return JSON.parse(JSON.stringify(shape));
}

/** An earlier run's state is wrong once a job starts writing, and must not outlast a job that is killed. */
export function discardState(task: Task): void {
  try {
    unlinkSync(statePath(task));
  } catch {
    // There is none, or else saving the new one will report what is in the way.
  }
}

export function saveState(task: Task, epoch: number, progress: WriteProgress, failedWrites: Iterable<string>): void {
  const state: VerifyState = {
    ...progress,
    seed: task.seed,
    epoch,
    contended: task.contended,
    failedWrites: [...failedWrites],
  };
  const path = statePath(task);
  try {
    const text = JSON.stringify({ format: FORMAT, version: VERSION, ...state, shape: shapeOf(task) });
    saveFile(path, `${text}\n`, { isDurable: true });
  } catch (error) {
    const cure = 'run in a directory that you can write to, or give verify_state_save=0';
    throw explain(error, `cannot save the verify state ${show(path)}`, { EACCES: cure, EROFS: cure });
  }
}

function parse(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}

function isState(saved: Partial<Record<keyof VerifyState, unknown>>): saved is VerifyState {
  const isCount = (count: unknown) => Number.isSafeInteger(count) && Number(count) >= 0;
  return (
    [saved.pass, saved.writes, saved.writesInPassBefore, saved.epoch].every(isCount) &&
    Number.isInteger(saved.seed) &&
    typeof saved.contended === 'boolean' &&
    Array.isArray(saved.failedWrites)
  );
}

/** Reads the state that a task of the same name and place in its run has saved. */
export function loadState(task: Pick<Task, 'job' | 'index' | 'regions'>): VerifyState {
  const path = statePath(task);
  const saved = parse(readTextFile(path, 'the verify state', MAX_BYTES));
  const { format, version, shape } = saved;
  if (format === FORMAT && typeof version === 'number' && version > VERSION) {
    throw invalid(`${show(path)} has format ${version}, which is from a later qpair`, 'upgrade qpair');
  }
  if (format !== FORMAT || !isState(saved)) {
    throw invalid(
      `${show(path)} is not a verify state that qpair saved`,
      'write the data again with verify_state_save=1',
    );
  }
  const theirs: Record<string, unknown> = { ...Object(shape) };
  for (const [name, ours] of Object.entries(Object(shapeOf(task)))) {
    if (isDeepStrictEqual(ours, theirs[name])) continue;
    throw invalid(
      `job ${show(task.job.name)} differs in its ${name} from the one that saved ${show(path)}`,
      'give it the options of that job, with verify_state_load=1',
    );
  }
  return saved;
}
