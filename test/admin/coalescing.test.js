import { getDriveCoalescing, setDriveCoalescing } from 'qpair';
import { expect, test } from 'vitest';
import { changeCoalescing, parseDriveCoalescing } from '#lib/admin/coalescing.js';
import { runScript } from '../support/child.js';
import { modelDrive } from './model-drive.js';

const SETTING = { threshold: 32, timeoutNs: 100_000 };

test('a change is restored once, and leaves no listener behind', async () => {
  const log = [];
  const listeners = process.listenerCount('SIGINT');
  const change = await changeCoalescing(
    modelDrive(0x0207, (event) => log.push(event)),
    SETTING,
  );
  expect(change.previous).toEqual({ threshold: 8, timeoutNs: 200_000 });
  await Promise.all([change.restore(), change[Symbol.asyncDispose]()]);
  expect(log).toEqual(['11f', '207', 'closed']);
  expect(process.listenerCount('SIGINT')).toBe(listeners);
});

const signalled = (signal) => `setTimeout(() => {}, 50_000); process.kill(process.pid, '${signal}')`;

test.concurrent.each([
  ['Ctrl-C', signalled('SIGINT'), { signal: 'SIGINT' }],
  ['SIGTERM', signalled('SIGTERM'), { signal: 'SIGTERM' }],
  ['an uncaught error', 'throw new Error("oops")', { status: 1 }],
  ['its natural end', '', { status: 0 }],
  [
    "Ctrl-C, but only after the program's own handler",
    `process.once('SIGINT', () => setImmediate(() => { console.log('handled'); process.exit(7); })); ${signalled('SIGINT')}`,
    { status: 7, stdout: '11f\nhandled\n207\n' },
  ],
])('a change is restored when the process meets %s', async (_, ending, expected) => {
  const result = await runScript(`
    import { changeCoalescing } from './dist/admin/coalescing.js';
    import { modelDrive } from './test/admin/model-drive.js';
    await changeCoalescing(modelDrive(0x0207, console.log), ${JSON.stringify(SETTING)});
    ${ending}`);
  expect(result).toMatchObject({ stdout: '11f\n207\n', ...expected });
});

test.each([
  ['32,100us', SETTING],
  [' 32, 0.1 ms ', SETTING],
  ['32,100', SETTING],
  ['OFF', { threshold: 1, timeoutNs: 0 }],
])('--drive-coalescing=%s is understood', (text, setting) => {
  expect(parseDriveCoalescing(text)).toEqual(setting);
});

test.each([
  ['32', 'write it like 32,100us'],
  ['32,15us', 'a multiple of 100 µs'],
  ['300,100us', 'from 1 to 256'],
])('--drive-coalescing=%s is refused', (text, words) => {
  expect(() => parseDriveCoalescing(text)).toThrow(words);
});

test('a target that is no NVMe drive, and half a setting, are refused', async () => {
  await expect(getDriveCoalescing('null:')).rejects.toThrow("'null:' is not an NVMe drive");
  await expect(getDriveCoalescing(import.meta.filename)).rejects.toThrow('is not an NVMe drive');
  await expect(setDriveCoalescing('null:', { threshold: 4 })).rejects.toThrow('give both threshold and timeoutNs');
});
