// SPDK's target and host as peers, on loopback, with no huge pages and no access to PCI devices.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import type { TcpCell } from './load.js';
import { cores, fill, type RunningTarget, SIZE_BYTES, spawnTarget } from './targets.js';

const NQN = 'nqn.2026-01.com.example:spdk';
const START_TRIES = 100;

export interface SpdkTuning {
  /** Whether the target sends straight from the block device's memory. */
  readonly zcopy: boolean;
  /** Whether it sends with MSG_ZEROCOPY, which is its default. */
  readonly zeroCopySend: boolean;
}

export const SPDK_TUNINGS: readonly SpdkTuning[] = [false, true].flatMap((zcopy) =>
  [false, true].map((zeroCopySend) => ({ zcopy, zeroCopySend })),
);

/** What `spdk_nvme_perf` may be given besides: its defaults, or a limit on the completions of one poll. */
export const PERF_TUNINGS: readonly (readonly string[])[] = [[], ['-C', '8'], ['-C', '16']];

function environmentOf(build: string): NodeJS.ProcessEnv {
  return { ...process.env, LD_LIBRARY_PATH: [join(build, 'lib'), process.env.LD_LIBRARY_PATH ?? []].flat().join(':') };
}

async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

function configOf(port: number, store: 'malloc' | 'null', { zcopy, zeroCopySend }: SpdkTuning): string {
  const calls = {
    sock: { sock_impl_set_options: { impl_name: 'posix', enable_zerocopy_send_server: zeroCopySend } },
    bdev: { [`bdev_${store}_create`]: { name: 'store', num_blocks: SIZE_BYTES / 512, block_size: 512 } },
    nvmf: {
      nvmf_create_transport: { trtype: 'TCP', zcopy },
      nvmf_create_subsystem: { nqn: NQN, allow_any_host: true },
      nvmf_subsystem_add_ns: { nqn: NQN, namespace: { bdev_name: 'store' } },
      nvmf_subsystem_add_listener: {
        nqn: NQN,
        listen_address: { trtype: 'TCP', adrfam: 'IPv4', traddr: '127.0.0.1', trsvcid: String(port) },
      },
    },
  };
  const subsystems = Object.entries(calls).map(([subsystem, methods]) => ({
    subsystem,
    config: Object.entries(methods).map(([method, params]) => ({ method, params })),
  }));
  return JSON.stringify({ subsystems });
}

/** Starts `nvmf_tgt` from SPDK's folder `build`. It spins on its core, so it is returned stopped: see `whileRunning`. */
export async function startSpdk(build: string, store: 'malloc' | 'null', tuning: SpdkTuning): Promise<RunningTarget> {
  const folder = mkdtempSync(join(tmpdir(), 'qpair-spdk-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const port = await freePort();
  writeFileSync(join(folder, 'config.json'), configOf(port, store, tuning));
  const isolation = ['--no-huge', '--no-pci', '--no-rpc-server', '--disable-cpumask-locks', '--num-trace-entries=0'];
  const args = [
    ...isolation,
    '--silence-noticelog',
    '-s',
    '512',
    '-m',
    `[${cores.target}]`,
    '-c',
    join(folder, 'config.json'),
  ];
  const child = spawnTarget(join(build, 'bin/nvmf_tgt'), args, { ...environmentOf(build), XDG_RUNTIME_DIR: folder });
  await once(child, 'spawn');
  child.stdout?.resume();
  const target = `nvme+tcp://127.0.0.1:${port}/${NQN}/1?paths=none`;
  for (let tries = 1; ; tries++) {
    try {
      await fill(target);
      break;
    } catch (error) {
      if (tries === START_TRIES || child.exitCode !== null) throw error;
      await sleep(100);
    }
  }
  child.kill('SIGSTOP');
  return { child, port, nqn: NQN, target };
}

/** Lets a target have its core for the length of `work`. */
export async function whileRunning<T>({ child }: RunningTarget, work: () => Promise<T>): Promise<T> {
  child.kill('SIGCONT');
  try {
    return await work();
  } finally {
    child.kill('SIGSTOP');
  }
}

/** The IOPS of `spdk_nvme_perf` on the host's core. */
export async function runPerf(
  build: string,
  { port, nqn }: RunningTarget,
  { depth, kib, writes }: TcpCell,
  seconds: number,
  tuning: readonly string[],
): Promise<number> {
  const transport = `trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:${port} subnqn:${nqn}`;
  const load = ['-q', depth, '-o', kib * 1024, '-w', 'randrw', '-M', 100 - writes, '-t', seconds];
  const args = ['--no-huge', '-s', 512, '-c', `[${cores.host}]`, '-r', transport, ...load, ...tuning].map(String);
  const { stdout } = await promisify(execFile)(join(build, 'bin/spdk_nvme_perf'), args, { env: environmentOf(build) });
  const iops = /^Total\s*:\s*([\d.]+)/m.exec(stdout)?.[1];
  if (iops === undefined) throw new Error(`spdk_nvme_perf gave no total:\n${stdout}`);
  return Number(iops);
}
