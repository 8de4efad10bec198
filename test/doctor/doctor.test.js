import fs from 'node:fs';
import { join } from 'node:path';
import { describeDrive, diagnose } from 'qpair';
import { expect, test } from 'vitest';
import { CLI, runCli, runCommand } from '../support/child.js';
import { confined } from '../support/confine.js';
import { PORTABLE_POLICIES } from '../support/policies.js';
import { scratchDirectory } from '../support/scratch.js';

const probe = (probes, name) => probes.find((candidate) => candidate.name === name);

test('a file is probed with every engine and policy, and is left as it was', async () => {
  const folder = scratchDirectory();
  const path = join(folder, 'data');
  fs.writeFileSync(path, 'precious');
  const { mtimeMs } = fs.statSync(path);
  const { engines, policies, target } = await diagnose(path);
  expect(target).toBe(path);
  expect(engines.map(({ name }) => name)).toEqual(['io_uring', 'aio', 'threads', 'passthrough', 'vfio']);
  for (const name of ['aio', 'threads']) {
    expect(probe(engines, name)).toMatchObject({ works: true, target: path, cause: null });
  }
  expect(probe(engines, 'passthrough')).toMatchObject({ works: false, cause: 'the target is no NVMe namespace' });
  for (const name of PORTABLE_POLICIES) {
    expect(probe(policies, name)).toMatchObject({ works: true });
  }
  for (const { cause, cure } of policies.filter(({ works }) => !works)) expect(cause && cure).toBeTruthy();
  expect([fs.readdirSync(folder), fs.readFileSync(path, 'utf8')]).toEqual([['data'], 'precious']);
  expect(fs.statSync(path).mtimeMs).toBe(mtimeMs);
});

test('a target that is not a path has its own engine, and no drive', async () => {
  const { engines, drive } = await diagnose('sim:latency=10us');
  expect([engines, drive]).toMatchObject([[{ name: 'sim', works: true }], null]);
  expect(await describeDrive('null:')).toBeUndefined();
});

test.concurrent('with no target, the command prints what the library returns', async () => {
  const { status, stdout } = await runCli(['doctor', '--output-format=json']);
  const { kernel, uid, engines, policies } = await diagnose();
  expect(status).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ target: null, kernel, uid, engines, policies });
});

test.concurrent('a missing target is not made, and its cause is printed with status 2', async () => {
  const path = join(scratchDirectory(), 'missing\x1b[2J');
  const { status, stdout } = await runCli(['doctor', path]);
  expect([status, fs.existsSync(path)]).toEqual([2, false]);
  expect(stdout).toMatch(/threads +no: .*no such file/i);
  expect(stdout).not.toContain('\x1b');
});

test.concurrent('a malformed target is a wrong call', async () => {
  expect(await runCli(['doctor', 'sim:latncy=1us'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('latency'),
  });
  await expect(diagnose(7)).rejects.toMatchObject({ code: 'ERR_QPAIR_INVALID' });
});

test("under a seccomp profile like Docker's, it names the profile and still finds AIO and the thread pool", async () => {
  const [program, ...prefix] = confined('no-uring');
  const { status, stdout } = await runCommand(program, [...prefix, process.execPath, CLI, 'doctor']);
  expect(status).toBe(0);
  expect(stdout).toMatch(/io_uring +no: .*seccomp.*Docker\n +cure: .*--security-opt seccomp=unconfined/);
  expect(stdout).toMatch(/aio +yes/);
  expect(stdout).toMatch(/threads +yes/);
});

test('under a profile that blocks AIO too, it finds only the thread pool', async () => {
  const [program, ...prefix] = confined('no-uring', 'no-aio');
  const { status, stdout } = await runCommand(program, [...prefix, process.execPath, CLI, 'doctor']);
  expect(status).toBe(0);
  expect(stdout).toMatch(/aio +no: /);
  expect(stdout).toMatch(/threads +yes/);
});
