// From jobs to tasks: which targets each clone uses, and how the clones depend on each other. Nothing here writes.
import { dirname, isAbsolute } from 'node:path';
import { isDeviceFolder } from '../../backends/file/device-folder.js';
import { hasScheme } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import { identityOf } from '../../base/os/file-identity.js';
import { allTargets, targetNames } from '../jobs/files.js';
import { directionsOf, type Job, modifies } from '../jobs/job.js';
import { mix } from '../requests/random.js';
import { loadState } from '../verify/state.js';
import { budgetsOf, placeRegion, type TargetPlan } from './regions.js';
import { kindOf, nearestDirectory, sizeOf, statIfExists } from './targets.js';
import type { TargetRegion, Task } from './task.js';

export interface Plan {
  readonly tasks: readonly Task[];
  readonly targets: readonly TargetPlan[];
}

/** Whether a job may write to devices: to any, or to those for which the function returns true. */
export type DestroyPermit = boolean | ((device: string) => boolean);

type PlacedTask = Omit<Task, 'contended' | 'waitsFor' | 'flowPeers' | 'endsWith'>;

const isDirectory = (path: string) => statIfExists(path)?.isDirectory() === true;

async function checkCreatable(job: Job, path: string): Promise<void> {
  const missing = (cure: string) => invalid(`${show(path)} does not exist`, cure);
  const folder = dirname(path);
  if (await isDeviceFolder(nearestDirectory(path))) throw missing('"qpair doctor" lists the drives');
  if (job.isReadOnly) {
    throw invalid(
      `${show(path)} does not exist, and --readonly forbids making it`,
      'check the name, or leave that out',
    );
  }
  if (!job.mayCreate) throw missing('check the name, as this run makes no file');
  // A missing `directory` is more likely a file system that is not mounted than one to be made.
  const makesFolders = job.conventions.namesFilesBySection || job.options.filename_format !== undefined;
  const absent = job.givenDirectories.find((directory) => !isDirectory(directory));
  if (isDirectory(folder) || (makesFolders && absent === undefined)) return;
  const isMoved = job.directories.length > 0 && job.targets.some((name) => isAbsolute(name));
  const why = isMoved
    ? 'as in fio, directory goes before even an absolute filename, so leave one of them out, or '
    : '';
  throw missing(`${why}make the directory ${show(makesFolders ? absent : folder)} first`);
}

function overlap(a: TargetRegion, b: TargetRegion): boolean {
  return a.target === b.target && a.start < b.start + b.length && b.start < a.start + a.length;
}

/** Refuses a run in which a job would change a drive without leave. */
function checkHarmless(jobs: readonly Job[], permit: DestroyPermit): void {
  for (const job of permit === true ? [] : jobs.filter(modifies)) {
    const isAllowed = (target: string) => typeof permit === 'function' && permit(target);
    const drive = allTargets([job]).find((target) => kindOf(target) === 'device' && !isAllowed(target));
    if (drive === undefined) continue;
    const action = `job ${show(job.name)} ${directionsOf(job).includes('write') ? 'writes to' : 'trims'} ${show(drive)}`;
    const cure = 'add --allow-destroy if you mean it, or name the device in QPAIR_ALLOW_DESTROY';
    throw invalid(`${action}, which destroys its data`, cure);
  }
}

/**
 * No two tasks follow each other through the same blocks, or the later one would find them in the drive's cache. The
 * exception is a job that verifies, which may have to retrace one of an earlier stage or run.
 */
function seedOf(job: Job, stage: number, placeInStage: number): number {
  const seed = mix(job.seed, placeInStage);
  return stage === 0 || job.verify !== 'off' ? seed : mix(seed, stage);
}

/** With `verify_state_load`, a job checks the writes of the one that saved the state, whatever its own direction. */
function asChecker(job: Job): Job {
  if (!job.loadsVerifyState || job.action !== 'read') return job;
  const { blockSizes, alignBytes } = job;
  return {
    ...job,
    action: 'write',
    blockSizes: { ...blockSizes, write: blockSizes.read },
    alignBytes: { ...alignBytes, write: alignBytes.read },
  };
}

function relate(task: PlacedTask, all: readonly PlacedTask[]): Task {
  const { job } = task;
  const others = all.filter((other) => other !== task && other.stage === task.stage);
  const indexes = (wanted: (other: PlacedTask) => boolean) => others.filter(wanted).map(({ index }) => index);
  const writesOurs = (other: PlacedTask) =>
    modifies(other.job) && other.regions.some((theirs) => task.regions.some((ours) => overlap(ours, theirs)));
  const endsToo = ({ stage, group }: PlacedTask) =>
    job.exitWhat === 'all' || (job.exitWhat === 'stonewall' ? stage === task.stage : group === task.group);
  return {
    ...task,
    contended: job.verify !== 'off' && others.some(writesOurs),
    waitsFor: indexes((other) => other.index < task.index && other.job !== job && other.job.name === job.waitFor),
    flowPeers: indexes((other) => job.flow !== undefined && other.job.flow?.id === job.flow.id),
    endsWith: [all.findIndex(endsToo), all.findLastIndex(endsToo) + 1],
  };
}

export async function planRun(given: readonly Job[], permit: DestroyPermit): Promise<Plan> {
  checkHarmless(given, permit);
  const exitsAll = given.some((job) => job.exitAll === 'always');
  const jobs = given.map((job): Job => asChecker(exitsAll ? { ...job, exitAll: 'always' } : job));
  const targets = new Map<string, TargetPlan>();
  const planOf = async (job: Job, target: string) => {
    const key = hasScheme(target) ? target : identityOf(target);
    const kind = kindOf(target);
    if (kind === 'missing' && !targets.has(key)) await checkCreatable(job, target);
    const sizeBytes = targets.get(key)?.sizeBytes ?? (await sizeOf(target, kind));
    const plan = targets.get(key) ?? { target, kind, sizeBytes, neededBytes: sizeBytes, steps: [], growsToFull: false };
    targets.set(key, plan);
    return plan;
  };
  const tasks: PlacedTask[] = [];
  let [stage, group] = [0, 0];
  for (const job of jobs) {
    if (tasks.length > 0 && job.stonewall) stage++;
    if (tasks.length > 0 && (job.stonewall || job.newGroup)) group++;
    for (let clone = 0; clone < job.clones; clone++) {
      const names = targetNames(job, clone);
      const regions: TargetRegion[] = [];
      for (const [file, name] of names.entries()) {
        regions.push(placeRegion(job, clone, file, names.length, await planOf(job, name)));
      }
      const index = tasks.length;
      const savedProgress = job.loadsVerifyState ? loadState({ job, index, regions }) : undefined;
      const seed = savedProgress?.seed ?? seedOf(job, stage, tasks.filter((task) => task.stage === stage).length);
      tasks.push({ job, index, clone, stage, group, seed, regions, ...budgetsOf(job, regions), savedProgress });
    }
  }
  return { tasks: tasks.map((task) => relate(task, tasks)), targets: [...targets.values()] };
}
