import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { CLI } from '../support/child.js';
import { otherRuntime, RUNTIME_NAMES } from '../support/runtimes.js';
import { scratchDirectory } from '../support/scratch.js';

const ENTRY_POINTS = `
  import { createServer } from 'node:net';
  import * as qpair from 'qpair';
  import { createTestDevice } from 'qpair/testing';
  import { addon } from '#lib/base/addon.js';

  let connections = 0;
  const listener = createServer((socket) => (connections++, socket.destroy()));
  await new Promise((resolve) => listener.listen(0, '127.0.0.1', resolve));
  const remote = 'nvme+tcp://127.0.0.1:' + listener.address().port;
  const use = async (opening) => {
    const disk = await opening;
    await disk.read(disk.allocate(4096), 0);
    await disk.close();
  };
  const calls = {
    loader: async () => addon(),
    file: () => use(qpair.open('data.bin', { write: true, create: true })),
    sim: () => use(qpair.open('sim:')),
    sideCore: () => use(qpair.open('null:', { policy: { name: 'adaptive', sideCore: true } })),
    remote: () => use(qpair.open(remote)),
    serve: () => qpair.serve({}, { port: 0 }),
    discover: () => qpair.discover(remote),
    diagnose: () => qpair.diagnose('null:'),
    describeDrive: () => qpair.describeDrive('null:'),
    getDriveCoalescing: () => qpair.getDriveCoalescing('null:'),
    setDriveCoalescing: () => qpair.setDriveCoalescing('null:', { threshold: 1, timeoutNs: 0 }),
    createTestDevice: () => createTestDevice({ kind: 'file', size: 1 }),
  };
  const errors = {};
  for (const [name, call] of Object.entries(calls)) {
    const error = await call().then(() => ({}), (error) => error);
    errors[name] = { isOurs: error instanceof qpair.QpairError, code: error.code, reason: error.reason, cure: error.cure };
  }
  listener.close();
  console.log(JSON.stringify({ errors, connections }));`;

describe.each(RUNTIME_NAMES)('%s', { timeout: 240_000 }, (name) => {
  test('every entry point is refused before it makes a file or a connection', async (context) => {
    const { version, runScript } = await otherRuntime(context, name);
    const cwd = scratchDirectory();
    const { status, signal, stdout, stderr } = await runScript(ENTRY_POINTS, { cwd, timeout: 20_000 });
    expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: '' });
    const { errors, connections } = JSON.parse(stdout);
    const reason = expect.stringMatching(new RegExp(`${name} ${version}.*libuv`));
    const refusal = { isOurs: true, code: 'ERR_QPAIR_ADDON', reason, cure: expect.stringContaining('Node') };
    expect(errors).toEqual(Object.fromEntries(Object.keys(errors).map((call) => [call, refusal])));
    expect({ connections, files: readdirSync(cwd) }).toEqual({ connections: 0, files: [] });
  });

  test("qpair/fs is the runtime's own node:fs", async (context) => {
    const { runScript } = await otherRuntime(context, name);
    const source = `
      import nodeFs from 'node:fs/promises';
      import fs, { mkdir } from 'qpair/fs';
      await mkdir('folder');
      await fs.writeFile('folder/file', 'text');
      const text = await fs.readFile('folder/file', 'utf8');
      console.log(JSON.stringify({ text, isOwn: fs.open === nodeFs.open, ...fs.info }));`;
    const { stdout, stderr } = await runScript(source, { cwd: scratchDirectory(), timeout: 20_000 });
    const warnings = [expect.stringContaining(name)];
    expect(JSON.parse(stdout || '{}'), stderr).toEqual({ text: 'text', isOwn: true, engine: 'node:fs', warnings });
  });

  test('the command gives its help, and refuses to run in one line', async (context) => {
    const { runFile } = await otherRuntime(context, name);
    const cwd = scratchDirectory();
    expect((await runFile(CLI, ['bench', '--help'])).stdout).toMatch(/^Usage: qpair bench/);
    for (const words of [
      'bench data.bin --rw=write --size=1m --output=out.txt',
      'doctor null:',
      'serve sim: --port=0',
    ]) {
      const { status, stdout, stderr } = await runFile(CLI, words.split(' '), { cwd, timeout: 10_000 });
      expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
      expect(stderr).toMatch(new RegExp(`^qpair: .*${name}.*Node.*\n$`));
    }
    expect(readdirSync(cwd)).toEqual([]);
  });
});
