import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { open } from 'qpair';
import { expect, onTestFinished, test } from 'vitest';
import { MEMORY, spawnTarget } from '../fabrics/targets.js';
import { CLI, runCli } from '../support/child.js';
import { newFile } from '../support/files.js';

function sparseFile(sizeBytes) {
  const path = newFile('');
  fs.truncateSync(path, sizeBytes);
  return path;
}

async function start(...args) {
  const target = await spawnTarget(...args);
  onTestFinished(() => target.stop('SIGKILL'));
  return target;
}

test('prints the lines to connect with, quoted for a shell', async () => {
  const child = spawn(process.execPath, [CLI, 'serve', MEMORY, '--port=0', '--nqn=a;b']);
  const [text] = await once(child.stdout, 'data');
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([0, null]);
  expect(String(text)).toMatch(
    /16 MiB, read-only.*\n {2}nvme connect -t tcp -a 127\.0\.0\.1 -s (\d+) -n 'a;b'\n.*'nvme\+tcp:\/\/127\.0\.0\.1:\1\/a;b\/1'\n$/,
  );
});

test.each([
  [[], /needs a target/],
  [[MEMORY, '--port=http'], /--port is 'http'/],
  [[MEMORY, '--block-size=3k'], /--block-size is 3072; give a power of two/],
  [[MEMORY, '--batching=i10', '--command-timer=5us'], /--command-timer has no effect/],
  // The address is checked before the target, which does not exist, so nothing could be bound.
  [['no-such-file', '--address=0.0.0.0'], /not loopback/],
])('exits with 2 for %j', async (args, message) => {
  expect(await runCli(['serve', '--port=0', ...args])).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

test('exports a drive for writing only with --allow-destroy', async () => {
  const drive = await start(MEMORY, '--write');
  const refused = await runCli(['serve', drive.target, '--port=0', '--write']);
  expect(refused).toMatchObject({ status: 2, stderr: expect.stringMatching(/add --allow-destroy/) });
  expect(await start(drive.target, '--write', '--allow-destroy')).toMatchObject({ write: true, size: 16 << 20 });
});

test('says what it leaves out of a file that is not whole blocks', async () => {
  const target = await start(sparseFile(8192 + 100), '--block-size=8k');
  expect(target).toMatchObject({ size: 8192, blockSize: 8192 });
  expect((await target.stop()).stderr).toMatch(/the last 100 bytes/);
});

test('SIGTERM answers the requests that it has taken', async () => {
  const target = await start('sim:latency=400ms,size=16m', '--write');
  const disk = await open(`${target.target}?reconnect-timeout=0`, { write: true });
  const writes = [0, 1, 2].map((block) => disk.write(Buffer.alloc(4096), block * 4096));
  await expect.poll(() => disk.stats().engine.pdus, { interval: 2 }).toBe(3);
  // A second host's handshake takes many turns of the target's loop, so the writes have been read by its end.
  await (await open(target.target)).close();
  expect(await target.stop()).toMatchObject({ status: 0, stderr: '' });
  expect(await Promise.all(writes)).toEqual([4096, 4096, 4096]);
  await disk.close();
});

test('no acknowledged, flushed write is lost when the target is killed and restarted under load', async () => {
  const [lanes, laneBytes] = [8, 1 << 20];
  const path = sparseFile(lanes * laneBytes);
  let target = await start(path, '--write');
  const disk = await open(`${target.target}?digest=1`, { write: true });
  const model = Buffer.alloc(lanes * laneBytes);
  let flushed = 0;
  let running = true;
  const load = async (lane) => {
    for (let round = 1; running; round++) {
      const data = Buffer.alloc(round % 3 === 0 ? 65_536 : 4096, `lane ${lane} round ${round};`);
      const position = lane * laneBytes + ((round * 37) % 240) * 4096;
      await disk.write(data, position);
      await disk.flush();
      data.copy(model, position);
      flushed++;
      const back = Buffer.alloc(data.length);
      await disk.read(back, position);
      expect(back.equals(data)).toBe(true);
    }
  };
  const loads = Promise.all(Array.from({ length: lanes }, (_, lane) => load(lane)));
  const progress = (goal = flushed + 40) =>
    expect.poll(() => flushed, { timeout: 30_000, interval: 2 }).toBeGreaterThan(goal);

  for (const signal of ['SIGKILL', 'SIGTERM', 'SIGKILL']) {
    await Promise.race([loads, progress()]);
    await target.stop(signal);
    target = await start(path, '--write', `--port=${target.port}`);
  }
  await Promise.race([loads, progress()]);
  running = false;
  await loads;
  await target.stop('SIGKILL');
  expect(fs.readFileSync(path).equals(model)).toBe(true);
  expect(disk.stats().engine).toMatchObject({ reconnects: 3, resent: expect.toSatisfy((count) => count >= 3) });
  await disk.close();
});
