// A seeded, verified, mixed load over every backend and policy that this machine has.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { open } from 'qpair';
import { invalid } from '#lib/base/errors.js';
import { Arguments } from '#lib/base/input/arguments.js';
import { integer } from '#lib/base/input/check.js';
import { parseCount, parseDuration } from '#lib/base/units.js';
import { SHARED_BYTES, shareSpan } from '../conformance/sharing.js';
import { FILE_ENGINES } from '../support/engines.js';
import { Controls } from '../support/faulty-device.js';
import { Dice } from './dice.js';
import { LOAD_BYTES, Load, newCounts } from './load.js';
import { judgeResources, measureResources } from './resources.js';
import { fileSubject, localSubjects, namedSubjects, policiesOf } from './subjects.js';

const USAGE = `Usage: npm run soak -- [--duration=60s] [--seed=N] [--allow-destroy TARGET…]

With no TARGET it makes files, block devices, emulated drives and NVMe/TCP targets on loopback.
A TARGET, such as /dev/ng0n1 or vfio://0000:00:04.0/1, has its first 4 MiB overwritten.
A file also grows by 64 KiB at times.`;

const OPTIONS = { duration: { value: 'TIME' }, seed: { value: 'N' }, 'allow-destroy': {}, help: {} };

/** A turn that lasts this many seconds has a request that will never settle. */
const STUCK_SECONDS = 120;
/** After warm-up. The run goes on past its duration if it has fewer. */
const MIN_SAMPLES = 8;
const TURNS_PER_SAMPLE = 4;
const SHARED_SPANS_PER_TURN = 3;

function readSettings() {
  const args = new Arguments(process.argv.slice(2), OPTIONS);
  if (args.flag('help')) return undefined;
  if (args.positionals.length > 0 && !args.flag('allow-destroy')) {
    throw invalid(`the soak overwrites ${args.positionals.join(' and ')}; add --allow-destroy if that is meant`);
  }
  const seed = parseCount(args.value('seed') ?? String(Date.now() % 1e6), '--seed');
  return {
    durationMs: parseDuration(args.value('duration') ?? '60s', '--duration', 's') / 1e6,
    seed: integer(0, 2 ** 31 - 1)(seed, '--seed'),
    targets: args.positionals,
  };
}

/** Ends the run if `work` stalls. It counts ticks, so that time spent suspended is not held against it. */
async function watched(name, work) {
  let seconds = 0;
  const timer = setInterval(() => {
    if (++seconds === STUCK_SECONDS) throw new Error(`a request is left unsettled on ${name}`);
  }, 1000);
  try {
    await work();
  } catch (error) {
    throw new Error(`the soak failed on ${name}`, { cause: error });
  } finally {
    clearInterval(timer);
  }
}

async function terminateWorker(subject, options, dice) {
  const workerData = { subject, options, seed: dice.below(2 ** 31) };
  const worker = new Worker(new URL('worker.js', import.meta.url), { workerData });
  const failure = once(worker, 'exit');
  await Promise.race([failure, once(worker, 'message').then(() => sleep(dice.below(30)))]);
  await Promise.all([failure, worker.terminate()]);
}

/**
 * Has writers meet: at the end of a file, from this disk and a second one, or on a device, in the range that is
 * otherwise the workers'. The model needs every request to succeed, so a subject with faults is left out.
 */
async function share(subject, disk, dice, counts) {
  if (subject.keeps === 'nothing' || subject.faults.length > 0) return;
  const { resizable, size } = disk.info;
  const mode = { engine: dice.pick(FILE_ENGINES), direct: dice.oneIn(2) };
  const disks = resizable ? [disk, await open(subject.target, { write: true, ...mode })] : [disk];
  const start = resizable ? Math.ceil(size / SHARED_BYTES) * SHARED_BYTES : LOAD_BYTES;
  for (let round = 0; round < SHARED_SPANS_PER_TURN; round++, counts.sharedSpans++) await shareSpan(disks, start, dice);
  if (!resizable) return;
  await disks[1].close();
  await disk.truncate(size);
}

/** Opens a subject, checks what it held, loads it and closes it. Now and then a worker then dies on it. */
async function takeTurn({ subject, load, policy }, dice, counts) {
  const options = { ...subject.options, write: true, policy, depth: dice.pick([2, 16, 128]) };
  const disk = await open(subject.target, options);
  await load.attach(disk, dice);
  const device = subject.control && new Controls(subject.control);
  device?.fail({ ops: [dice.pick(['flush', 'flush', 'write', 'read'])], times: 1 + dice.below(3) });
  await load.round(disk, dice, share(subject, disk, dice.fork(), counts));
  device?.heal();
  // close() must see these through.
  const last = Promise.allSettled([0, 1, 2].map((index) => disk.read(Buffer.alloc(4096), index * 4096)));
  await disk.close();
  await last;
  counts.openings++;
  if (!dice.oneIn(6)) return;
  await terminateWorker(subject, options, dice);
  counts.terminatedWorkers++;
}

async function listTurns(subjects, counts) {
  const bySubject = [];
  for (const subject of subjects) {
    const load = new Load(subject, 0, counts);
    const policies = await policiesOf(subject);
    console.log(`${subject.name}: ${policies.length} policies`);
    bySubject.push(policies.map((policy, rank) => ({ subject, load, policy, rank })));
  }
  // Mixed, so that any stretch of samples covers every backend.
  return bySubject.flat().sort((a, b) => a.rank - b.rank);
}

async function soak({ durationMs, seed, targets }) {
  const dice = new Dice(seed);
  const counts = newCounts();
  const turns = await listTurns(targets.length > 0 ? namedSubjects(targets) : await localSubjects(seed), counts);
  // One disk stays open throughout, as a service's would, and works beside each turn.
  const resident = fileSubject('resident');
  const residentDisk = await open(resident.target, { write: true, policy: 'cinterrupts' });
  const residentLoad = new Load(resident, 0, counts);
  await residentLoad.attach(residentDisk, dice);

  const samples = [];
  const startMs = performance.now();
  const elapsedMs = () => performance.now() - startMs;
  for (let index = 0; elapsedMs() < durationMs || samples.length < MIN_SAMPLES; index++) {
    const turn = turns[index % turns.length];
    const work = () =>
      Promise.all([takeTurn(turn, dice.fork(), counts), residentLoad.round(residentDisk, dice.fork())]);
    await watched(`${turn.subject.name} under ${JSON.stringify(turn.policy)}, in turn ${index} of seed ${seed}`, work);
    const warm = index >= turns.length && elapsedMs() > durationMs / 4;
    if (warm && index % TURNS_PER_SAMPLE === 0) samples.push(await measureResources());
  }
  await residentDisk.close();

  console.log(`in ${Math.round(elapsedMs() / 1000)} s, no byte was wrong and every request settled:`, counts);
  const verdicts = judgeResources(samples);
  for (const { name, before, after, flat } of verdicts) {
    console.log(`${name}: ${before}, then ${after}: ${flat ? 'flat' : 'RISING'}`);
  }
  return verdicts.every(({ flat }) => flat);
}

let settings;
try {
  settings = readSettings();
} catch (error) {
  console.error(`soak: ${error.message}`);
  process.exit(2);
}
if (settings === undefined) {
  console.log(USAGE);
  process.exit(0);
}
// Workers inherit the flag.
setFlagsFromString('--expose-gc');
globalThis.gc ??= runInNewContext('gc');
console.log(`soak: seed ${settings.seed}`);
process.exit((await soak(settings)) ? 0 : 1);
