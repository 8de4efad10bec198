// The targets that the suites of NVMe/TCP measure, each in a process of its own on one core.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { type Disk, open } from 'qpair';
import { system } from '#lib/base/system.js';

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
export const SIZE_BYTES = 64 << 20;
export const MEMORY = `sim:latency=0,size=${SIZE_BYTES}`;

export interface RunningTarget {
  readonly child: ChildProcess;
  readonly port: number;
  readonly nqn: string;
  readonly target: string;
}

/** The first two of the cores that this process may use. It runs on the first once it has started a target. */
export const cores = {
  all: system().getAffinity(),
  get host(): number {
    return this.all[0];
  },
  get target(): number {
    if (this.all.length < 2) throw new Error('this suite needs two cores, one for the host and one for the target');
    return this.all[1];
  },
};

/** Starts a program on the target's core. It is killed when this process exits. */
export function spawnTarget(program: string, args: string[], env = process.env): ChildProcess {
  system().setAffinity([cores.target]);
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'inherit'], env });
  system().setAffinity([cores.host]);
  process.once('exit', () => child.kill('SIGKILL'));
  process.setMaxListeners(process.getMaxListeners() + 1);
  return child;
}

/** Writes every block, so that reads come from memory that holds data. */
export async function fill(target: string): Promise<void> {
  const disk = await open(target, { write: true });
  await disk.write(Buffer.alloc(SIZE_BYTES, 1), 0);
  await disk.close();
}

/** `qpair serve` on loopback. `query` has its flags in the form of a target's settings. */
export async function startQpair(query: string, store = MEMORY): Promise<RunningTarget> {
  const flags = query.split('&').flatMap((setting) => (setting === '' ? [] : `--${setting}`));
  const child = spawnTarget(process.execPath, [
    MAIN,
    'serve',
    store,
    '--write',
    '--port=0',
    '--output-format=json',
    ...flags,
  ]);
  for await (const line of createInterface(child.stdout as NodeJS.ReadableStream)) {
    const { port, nqn, target } = JSON.parse(line);
    await fill(target);
    return { child, port, nqn, target };
  }
  throw new Error('the target did not start');
}

export async function stopTarget({ child }: RunningTarget): Promise<void> {
  child.kill('SIGCONT');
  if (child.kill()) await once(child, 'exit');
}

export interface Rig extends RunningTarget {
  readonly disk: Disk;
}

/** A target and a host that both batch as `settings` say. Any that follow a `/` are for the host alone. */
export async function startRig(settings: string): Promise<Rig> {
  const running = await startQpair(settings.split('/')[0]);
  return { ...running, disk: await open(`${running.target}?${settings.replace('/', '&')}`, { write: true }) };
}

export async function stopRig(rig: Rig): Promise<void> {
  await rig.disk.close();
  await stopTarget(rig);
}
