// What `qpair bench` costs: how it scales over cores, its memory, and its start-up. Also what importing qpair costs.
// npm run bench -- --suite=footprint [--rounds=5] [--seconds=1] [--only=scaling|memory|start-up|import]
//   [--peer=FOLDER], which is another built copy of qpair whose import is timed too
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { median } from '#lib/base/statistics.js';
import { formatCount } from '#lib/base/units.js';
import { withScratchDirectory } from '#lib/workload/plan/scratch.js';
import { atLeast, atMost } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
const CLI = join(ROOT, 'dist/cli/main.js');
const JOB = '--name=a --rw=randread --iodepth=128 --time_based --group_reporting --output-format=json';
/** Loaded before the command, to say at exit what its peak was. */
const SAY_PEAK = `data:text/javascript,process.on('exit',()=>console.error('peak',process.resourceUsage().maxRSS))`;
/** Prints the milliseconds from its start to the end of the import, and to the end of a first read of a file. */
const FIRST_READ = `
  const startNs = process.hrtime.bigint();
  const elapsedMs = () => Number(process.hrtime.bigint() - startNs) / 1e6;
  const { open } = await import('qpair');
  const importMs = elapsedMs();
  const disk = await open(process.argv[1]);
  await disk.read(disk.allocate(4096), 0);
  const readMs = elapsedMs();
  await disk.close();
  console.log(JSON.stringify([importMs, readMs]));`;
const SCALING_TARGET = 1.7;
const MAX_RESIDENT_MB = 120;
const MAX_GROWTH = 1.1;
const START_UP_TARGET = 2;

interface FootprintSetup {
  rounds: number;
  seconds: number;
  peer: string;
}

const node = (args: string[], cwd?: string) => promisify(execFile)(process.execPath, args, { cwd, maxBuffer: 2 ** 26 });

async function bench(options: string, cwd?: string): Promise<{ iops: number; peakMb: number }> {
  const { stdout, stderr } = await node(['--import', SAY_PEAK, CLI, 'bench', ...`${JOB} ${options}`.split(' ')], cwd);
  return {
    iops: JSON.parse(stdout).jobs[0].read.iops,
    peakMb: (Number(/^peak (\d+)/m.exec(stderr)?.[1]) * 1024) / 1e6,
  };
}

async function scaling({ rounds, seconds }: FootprintSetup): Promise<void> {
  const workers = (count: number) => async () =>
    (await bench(`null: --size=1g --ramp_time=500ms --runtime=${seconds} --numjobs=${count}`)).iops;
  const { one, two } = await alternate(rounds, { one: workers(1), two: workers(2) });
  const times = ratio(two, one);
  atLeast('two workers over one', times, SCALING_TARGET);
  printTable(
    ['IOPS', 'One worker', 'Two workers', 'Ratio'],
    [['`null:`, depth 128', formatCount(median(one)), formatCount(median(two)), `${times.toFixed(2)}x`]],
  );
}

async function memory({ seconds }: FootprintSetup): Promise<void> {
  const [short, long] = [`--runtime=${seconds}`, `--runtime=${seconds * 10}`];
  const file = '--direct=1 --filename=data';
  const cases = [
    ['`Batch`, a direct file', 'run time', `${file} --size=1g ${short}`, `${file} --size=1g ${long}`],
    ['`Batch`, a direct file', 'size, to 1 GiB', `${file} --size=100m ${short}`, `${file} --size=1g ${short}`],
    ['Promises, `null:`', 'run time', `null: --api=promise ${short}`, `null: --api=promise ${long}`],
    ['`Batch`, `null:`', 'size, to 16 TiB', `null: --size=1.6t ${short}`, `null: --size=16t ${short}`],
    ['`Batch`, logging each I/O', 'run time', ...[short, long].map((time) => `${file} --write_lat_log ${time}`)],
  ];
  const rows = await withScratchDirectory(undefined, async (directory) => {
    // Filling the file is no part of what is compared.
    await bench(`--filename=${join(directory, 'data')} --size=1g --runtime=1ms`);
    const measured: string[][] = [];
    for (const [name, tenfold, small, large] of cases) {
      const before = (await bench(small, directory)).peakMb;
      const after = (await bench(large, directory)).peakMb;
      atMost(`the peak in MB of "${name}"`, Math.max(before, after), MAX_RESIDENT_MB);
      atMost(`the growth of "${name}" at ten times the ${tenfold}`, after / before, MAX_GROWTH);
      const growth = `${((after / before - 1) * 100).toFixed(1)}%`;
      measured.push([name, tenfold, `${before.toFixed(0)} MB`, `${after.toFixed(0)} MB`, growth]);
    }
    return measured;
  });
  printTable(['Peak resident memory', 'Ten times the', 'Before', 'After', 'Growth'], rows);
}

async function startUp({ rounds }: FootprintSetup): Promise<void> {
  const timed = (args: string[]) => async () => {
    const startMs = performance.now();
    await node(args);
    return performance.now() - startMs;
  };
  const { bare, help } = await alternate(rounds * 4, { bare: timed(['-e', '0']), help: timed([CLI, '--help']) });
  const times = ratio(help, bare);
  atMost("the start-up time over Node's", times, START_UP_TARGET);
  printTable(
    ['`node -e 0`', '`qpair --help`', 'Ratio'],
    [[...[bare, help].map((ms) => `${median(ms).toFixed(0)} ms`), `${times.toFixed(2)}x`]],
  );
}

async function importing({ rounds, peer }: FootprintSetup): Promise<void> {
  const times = await withScratchDirectory(undefined, (directory) => {
    const path = resolve(directory, 'data');
    writeFileSync(path, Buffer.alloc(4096), { flush: true });
    const timed = (root: string) => async (): Promise<number[]> =>
      JSON.parse((await node(['--input-type=module', '--eval', FIRST_READ, path], root)).stdout);
    return alternate<string, number[]>(rounds * 4, {
      qpair: timed(ROOT),
      ...(peer && { [peer]: timed(peer) }),
    });
  });
  printTable(
    ['Package', 'Import', 'Import, open and first read'],
    Object.entries(times).map(([name, trials]) => [
      name,
      ...[0, 1].map((step) => `${median(trials.map((trial) => trial[step])).toFixed(1)} ms`),
    ]),
  );
}

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const { values } = parseArgs({
    args,
    options: { rounds: text('5'), seconds: text('1'), only: text(''), peer: text('') },
  });
  const setup = { rounds: Number(values.rounds), seconds: Number(values.seconds), peer: values.peer };
  for (const [name, part] of Object.entries({ scaling, memory, 'start-up': startUp, import: importing })) {
    if (name.includes(values.only)) await part(setup);
  }
}
