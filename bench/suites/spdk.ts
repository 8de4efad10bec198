// Our NVMe/TCP host and target beside SPDK's: on loopback, a core each side, from memory.
//   --spdk=FOLDER (SPDK's build folder, with bin/nvmf_tgt and bin/spdk_nvme_perf)
//   --sides=host,unmarked,target,store --sizes=4,64 (KiB) --depth=32 --writes=0 (%) --rounds=9 --seconds=1
import { parseArgs } from 'node:util';
import { open } from 'qpair';
import { median } from '#lib/base/statistics.js';
import { atLeast } from '../bounds.js';
import { alternate, printTable, ratio } from '../rounds.js';
import { measure, type TcpCell } from '../tcp/load.js';
import { PERF_TUNINGS, runPerf, SPDK_TUNINGS, startSpdk, whileRunning } from '../tcp/spdk.js';
import { type RunningTarget, SIZE_BYTES, startQpair, stopTarget } from '../tcp/targets.js';

const TUNING_ROUNDS = 3;
const WARM_MS = 200;
const BOUNDS: Record<string, number> = { host: 1, unmarked: 1, target: 0.9 };

/** The machine's speed shifts from one second to the next, so settings are compared with the first, round by round. */
async function fastest<T>(settings: readonly T[], trial: (setting: T) => Promise<number>): Promise<T> {
  const runs = await alternate(TUNING_ROUNDS, Object.fromEntries(settings.map((each, at) => [at, () => trial(each)])));
  const scores = settings.map((_, at) => ratio(runs[at], runs[0]));
  return settings[scores.indexOf(Math.max(...scores))];
}

/** The IOPS of our host. It polls, as SPDK's does. By default the last request of each batch is a barrier. */
async function runOurHost(
  target: RunningTarget,
  cell: TcpCell,
  seconds: number,
  hasBarriers: boolean,
): Promise<number> {
  const opened = await open(target.target, { write: true, policy: 'poll' });
  const disk = hasBarriers ? opened : opened.withAnnotation('none');
  try {
    measure(target, disk, cell, WARM_MS);
    return measure(target, disk, cell, seconds * 1000).iops;
  } finally {
    await disk.close();
  }
}

export async function run(args: string[]): Promise<void> {
  const option = (fallback: string) => ({ type: 'string', default: fallback }) as const;
  const { values } = parseArgs({
    args,
    options: {
      spdk: { type: 'string' },
      sides: option('host,unmarked,target,store'),
      sizes: option('4,64'),
      depth: option('32'),
      writes: option('0'),
      rounds: option('9'),
      seconds: option('1'),
    },
  });
  const build = values.spdk;
  if (build === undefined) throw new Error("give SPDK's build folder, which holds bin/nvmf_tgt, as --spdk=FOLDER");
  const seconds = Number(values.seconds);
  const targets: RunningTarget[] = [];
  const keep = async (starting: Promise<RunningTarget>) => targets[targets.push(await starting) - 1];
  const rows: string[][] = [];
  try {
    const spdks: RunningTarget[] = [];
    for (const tuning of SPDK_TUNINGS) spdks.push(await keep(startSpdk(build, 'malloc', tuning)));
    const ours = await keep(startQpair(''));
    const oursOnNull = await keep(startQpair('', `null:size=${SIZE_BYTES}`));
    for (const kib of values.sizes.split(',').map(Number)) {
      const cell = { depth: Number(values.depth), kib, writes: Number(values.writes) };
      const perf = (target: RunningTarget, tuning: readonly string[]) =>
        whileRunning(target, () => runPerf(build, target, cell, seconds, tuning));
      const spdk = await fastest(spdks, (target) => perf(target, []));
      const tuning = await fastest(PERF_TUNINGS, (each) => perf(spdk, each));
      console.error(
        `${kib} KiB: nvmf_tgt has ${JSON.stringify(SPDK_TUNINGS[spdks.indexOf(spdk)])}, and spdk_nvme_perf [${tuning}]`,
      );
      const sides: Record<string, [name: string, run: () => Promise<number>]> = {
        host: ["Our host on SPDK's target", () => whileRunning(spdk, () => runOurHost(spdk, cell, seconds, true))],
        unmarked: [
          'The same, without barriers',
          () => whileRunning(spdk, () => runOurHost(spdk, cell, seconds, false)),
        ],
        target: ["SPDK's host on our target", () => perf(ours, tuning)],
        store: ['The same, serving null:', () => perf(oursOnNull, tuning)],
      };
      const chosen = values.sides.split(',');
      const contenders = Object.fromEntries(chosen.map((side) => [side, sides[side][1]]));
      for (const warmUp of Object.values(contenders)) await warmUp();
      const runs = await alternate<string, number>(Number(values.rounds), {
        spdk: () => perf(spdk, tuning),
        ...contenders,
      });
      for (const side of chosen) {
        const share = ratio(runs[side], runs.spdk);
        const [name] = sides[side];
        const iops = [runs[side], runs.spdk].map((each) => (median(each) / 1000).toFixed(0));
        rows.push([name, String(kib), ...iops, `${share.toFixed(2)}x`]);
        atLeast(`${name} at ${kib} KiB`, share, BOUNDS[side] ?? 0);
      }
    }
  } finally {
    for (const target of targets) await stopTarget(target);
  }
  printTable(['', 'KiB', 'kIOPS', 'SPDK on SPDK', 'Ratio'], rows);
}
