// Key files, and that no key is ever shown.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { inspect } from 'node:util';
import { diagnose, discover, open, serve } from 'qpair';
import { expect, onTestFinished, test } from 'vitest';
import { KeyFile } from '#lib/fabrics/auth/key.js';
import { checkServeOptions } from '#lib/fabrics/target/options.js';
import { CLI, runCli, runCommand } from '../support/child.js';
import { newFile, newPath } from '../support/files.js';
import { newKey } from './chap.js';
import { MEMORY, StubDisk } from './targets.js';

const SECRET = Buffer.alloc(32, Buffer.from('fbff', 'hex'));
const KEY = newKey(0, SECRET);
const BASE64 = KEY.split(':')[2];
const read = (contents) => new KeyFile(newFile(contents), 'the secret file');

async function startTarget(options) {
  const server = await serve(new StubDisk(), { port: 0, nqn: 'test', ...options });
  onTestFinished(() => server.close());
  return server.info.target;
}

test.each([
  ['as printed', `${KEY}\n`],
  ['with a byte-order mark, CRLF and blanks', `\ufeff\r\n  ${KEY} \t\r\n\r\n`],
  ['in UTF-16', Buffer.from(`\ufeff${KEY}\r\n`, 'utf16le')],
  ['in quotes, under an old key that is commented out', `# ${newKey()}\n"${KEY}"\n`],
  ['without its last colon', KEY.slice(0, -1)],
])('reads a key %s', (_, contents) => {
  expect(read(contents).keyFor('any')).toEqual(SECRET);
});

test.each([
  ['nothing', '', /holds no key/],
  ['a key without its prefix', BASE64, /holds no key/],
  ['two keys', `${KEY}\n${newKey()}\n`, /more than one key/],
  ['an unknown transform', KEY.replace(':00:', ':04:'), /transform/],
  ['a slip', KEY.replace('+', 'A'), /damaged/],
  ['a wrapped line', `${KEY.slice(0, 40)}\n${KEY.slice(40)}`, /damaged/],
  ['16 bytes', newKey(0, SECRET.subarray(16)), /damaged/],
  ['too much', `${KEY}${' '.repeat(70_000)}`, /over the limit of 64 KiB/],
])('refuses a file with %s, and quotes none of it', (_, contents, message) => {
  expect(() => read(contents)).toThrow(message);
  expect(() => read(contents)).not.toThrow(BASE64.slice(8, 16));
});

test('refuses a missing file, and the key of a controller alone, before it connects or listens', async () => {
  await expect(checkServeOptions({ secretFile: newPath() })).rejects.toThrow(/cannot read the secret file/);
  await expect(checkServeOptions({ controllerSecretFile: newFile(KEY) })).rejects.toThrow(/give secret-file too/);
  const target = await startTarget();
  await expect(open(`${target}?controller-secret-file=${newFile(KEY)}`)).rejects.toThrow(/give secret-file too/);
});

test('a key is enough for an address that is not loopback, and is hidden in the settings', async () => {
  const settings = await checkServeOptions({ address: '0.0.0.0', secretFile: newFile(KEY) });
  expect(inspect(settings, { depth: 9, showHidden: true })).not.toMatch(/fb ff|DHHC/);
});

test("shows no key that is pasted where a file's name belongs, or elsewhere", async () => {
  const target = await startTarget();
  const pasted = [KEY, BASE64, encodeURIComponent(KEY)].map((key) => `${target}?secret-file=${key}`);
  const stray = [
    `${target}?${KEY}`,
    `${target}/2/3?secret-file=${KEY}`,
    `${target}?io-timeout=${KEY}`,
    `tcp://h?${KEY}`,
  ];
  const calls = [
    ...[...pasted, ...stray].flatMap((url) => [open, discover, diagnose].map((call) => () => call(url))),
    ...[KEY, BASE64].map((key) => () => serve(new StubDisk(), { port: 0, secretFile: key })),
  ];
  for (const call of calls) {
    const shown = inspect(await call().catch((error) => error), { depth: 9 });
    expect(shown).toContain('ERR_QPAIR_INVALID');
    expect(decodeURIComponent(shown.replace(/%(?![23])/g, ''))).not.toContain(BASE64.slice(8, 16));
  }
  const { status, stderr } = await runCli(['serve', MEMORY, '--port=0', `--secret-file=${KEY}`]);
  expect([status, stderr]).toEqual([
    2,
    expect.stringMatching(/^qpair: --secret-file is a key, and not the name of a file/),
  ]);
});

test('a command that opens its target many times, in several threads, takes the key from a pipe', async () => {
  const key = newKey(2, randomBytes(48));
  const target = await startTarget({ secretFile: newFile(key) });
  const script = 'cat "$0" | "$1" "$2" bench "$3?secret-file=/dev/stdin" --numjobs=2 --rw=read --size=64k';
  expect(await runCommand('sh', ['-c', script, newFile(key), process.execPath, CLI, target])).toMatchObject({
    status: 0,
  });
});

test('serve prints lines that name the files, and that give no program a key as an argument', async () => {
  const [host, controller] = [KEY, newKey()].map(newFile);
  const flags = ['--port=0', '--nqn=test', `--secret-file=${host}`, `--controller-secret-file=${controller}`];
  const child = spawn(process.execPath, [CLI, 'serve', MEMORY, ...flags]);
  onTestFinished(() => child.kill());
  const [, linux, ours] = String(await once(child.stdout, 'data')).split('\n  ');
  const port = /trsvcid=(\d+)/.exec(linux)[1];
  expect([linux, ours]).toEqual([
    `echo transport=tcp,traddr=127.0.0.1,trsvcid=${port},nqn=test",dhchap_secret=$(cat ${host}),dhchap_ctrl_secret=$(cat ${controller})" > /dev/nvme-fabrics`,
    `qpair bench 'nvme+tcp://127.0.0.1:${port}/test/1?secret-file=${host}&controller-secret-file=${controller}'\n`,
  ]);
});

test('a command writes no output over the key file of its target', async () => {
  const path = newFile(KEY);
  const target = `${await startTarget()}?secret-file=${path}`;
  const { status, stderr } = await runCli(['bench', target, '--rw=read', '--size=64k', `--output=${path}`]);
  expect([status, stderr]).toEqual([2, expect.stringMatching(/is also the secret file/)]);
});
