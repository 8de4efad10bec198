// The speed of large streams, and the memory of stalled ones, beside node:fs and beside another build of qpair.
// npm run bench -- --suite=streams [--rounds=7] [--mib=1024] [--downloads=500] [--peer=FOLDER] [--directory=FOLDER]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { median } from '#lib/base/statistics.js';
import { system } from '#lib/base/system.js';
import { formatSize } from '#lib/base/units.js';
import { withScratchDirectory } from '#lib/workload/plan/scratch.js';
import { alternate, printTable, ratio } from '../rounds.js';
import type { Trial } from '../streams/trial.js';

const TRIAL = new URL('../streams/trial.js', import.meta.url);

/** Starts downloads one after another, each of which reads only its first bytes. */
async function startDownloads(port: number, count: number, sockets: Socket[]): Promise<void> {
  while (sockets.length < count) {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    sockets.push(socket);
    socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await once(socket, 'readable');
  }
}

async function measure(trial: Trial): Promise<number> {
  const fd = openSync(trial.path, 'r');
  system().dropCache(fd);
  closeSync(fd);
  const child = fork(TRIAL, [JSON.stringify(trial)], { execArgv: ['--expose-gc'] });
  const sockets: Socket[] = [];
  let figure: number | undefined;
  child.on('message', async (message: { port?: number; figure?: number }) => {
    figure = message.figure;
    if (message.port === undefined) return;
    await startDownloads(message.port, trial.downloads, sockets);
    child.send('started');
  });
  await once(child, 'close');
  for (const socket of sockets) socket.destroy();
  if (figure === undefined) throw new Error(`the ${trial.action} of ${trial.library ?? 'node:fs'} gave no figure`);
  return figure;
}

export async function run(args: string[]): Promise<void> {
  const text = (value: string) => ({ type: 'string', default: value }) as const;
  const optional = { type: 'string' } as const;
  const options = { rounds: text('7'), mib: text('1024'), downloads: text('500'), peer: optional, directory: optional };
  const { values } = parseArgs({ args, options });
  const libraries: [string, string | undefined][] = [
    ['qpair', 'qpair'],
    ['`node:fs`', undefined],
  ];
  if (values.peer !== undefined) libraries.push(['The other build', resolve(values.peer, 'dist/index.js')]);
  const cases = [
    { name: 'Writing a new file, a second', action: 'write', empty: true },
    { name: 'Overwriting a file, a second', action: 'write', empty: false },
    { name: 'Reading a file that is not cached, a second', action: 'read', empty: false },
    { name: 'Memory of a stalled download', action: 'stall', empty: false },
  ] as const;
  const rows: string[][] = [];
  await withScratchDirectory(values.directory, async (directory) => {
    const setup = {
      path: join(directory, 'data'),
      bytes: Number(values.mib) * 2 ** 20,
      downloads: Number(values.downloads),
    };
    for (const { name, action, empty } of cases) {
      const contender = (library: string | undefined) => () => {
        if (empty) writeFileSync(setup.path, '');
        return measure({ ...setup, action, library });
      };
      const contenders = Object.fromEntries(libraries.map(([label, library]) => [label, contender(library)]));
      const [ours, ...peers] = Object.values(await alternate(Number(values.rounds), contenders));
      const cells = peers.map((peer) => `${formatSize(median(peer))}; qpair is ${ratio(ours, peer).toFixed(2)}x`);
      rows.push([name, formatSize(median(ours)), ...cells]);
    }
  });
  printTable(['Streams', ...libraries.map(([label]) => label)], rows);
}
