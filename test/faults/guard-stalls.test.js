// The write guard waits for drives and servers, and the event loop must turn meanwhile. Each case runs in a child, so
// that the test can end the stall even if the child is blocked.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT, runScript } from '../support/child.js';
import { faultyDevice } from '../support/faulty-device.js';
import { newLoopDevice } from '../support/files.js';

function pausedWrites(device) {
  return { start: () => device.pause({ ops: ['write'] }), end: () => device.resume() };
}

/** pause() holds only reads and writes, whereas a stopped server does not even answer a stat. */
function stoppedServer(device) {
  // The folder is named for the shell whose child is the server.
  const [, shell] = /(\d+)\/fuse\/control$/.exec(device.control);
  const server = Number(readFileSync(`/proc/${shell}/task/${shell}/children`, 'utf8'));
  return { start: () => process.kill(server, 'SIGSTOP'), end: () => process.kill(server, 'SIGCONT') };
}

/**
 * Runs `setUp` and then, during the stall, the expression `call`. While `call` waits, a timer must keep firing, and the
 * expression `condition` must come true.
 */
async function expectTimersDuring(stall, setUp, call, condition = 'true') {
  let child;
  let printed = '';
  const onSpawn = (spawned) => {
    child = spawned;
    child.stdout.on('data', (text) => {
      printed += text;
    });
  };
  const script = `import { once } from 'node:events';
    import fs from 'node:fs';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Worker } from 'node:worker_threads';
    import { open } from 'qpair';
    ${setUp}
    console.log('ready');
    await once(process.stdin.resume(), 'end');
    const called = (${call}).then(() => console.log('done'));
    for (let tick = 0; tick < 30 || !${condition}; tick++) await sleep(10);
    console.log('ticked');
    await called;`;
  const ended = runScript(script, { onSpawn });
  void ended.then(({ stderr }) => {
    printed += stderr;
  });
  onTestFinished(() => void child.stdin.end());
  await expect.poll(() => printed, { timeout: 20_000 }).toBe('ready\n');
  stall.start();
  try {
    child.stdin.end();
    await expect.poll(() => printed, { timeout: 10_000 }).toBe('ready\nticked\n');
  } finally {
    stall.end();
    await ended;
  }
  expect(await ended).toMatchObject({ status: 0, stdout: 'ready\nticked\ndone\n', stderr: '' });
}

/** On the threads engine the claim is surely the device's last descriptor, whose close writes the pages back. */
const dirty = (path) => `const disk = await open('${path}', { write: true, direct: false, engine: 'threads' });
  await disk.write(Buffer.alloc(4096, 1), 0);`;

const imageOf = (device) => device.control.replace(/control$/, 'data');

test('timers fire while a block device with dirty pages is closed', async (context) => {
  const device = await faultyDevice(context);
  await expectTimersDuring(pausedWrites(device), dirty(device.path), 'disk.close()');
  expect(readFileSync(imageOf(device)).indexOf(0)).toBe(4096);
});

test('timers fire while an image is closed whose loop device has dirty pages', async (context) => {
  const device = await faultyDevice(context);
  const setUp = `const disk = await open('${imageOf(device)}', { write: true, direct: false });
    fs.writeFileSync('${device.path}', 'dirty', { flag: 'r+' });`;
  await expectTimersDuring(pausedWrites(device), setUp, 'disk.close()');
});

test('timers fire while a loop device over a server that hangs is opened to write', async (context) => {
  const device = await faultyDevice(context);
  const call = `open('${device.path}', { write: true }).then((disk) => disk.close())`;
  await expectTimersDuring(stoppedServer(device), `await ${call};`, call);
});

test('timers fire while an image on a server that hangs is claimed', async (context) => {
  const device = await faultyDevice(context);
  // open() would wait in its own stat of the image, before it came to the guard.
  const setUp = `const { claimFile } = await import('#lib/backends/guard/index.js');
    const file = fs.statSync('${imageOf(device)}', { bigint: true });`;
  const call = `claimFile('${imageOf(device)}', file).then((claim) => claim.close())`;
  await expectTimersDuring(stoppedServer(device), setUp, call);
});

test('a release that waits holds up a new claim of its own device, and of no other', async (context) => {
  const device = await faultyDevice(context);
  const reopen = (path) => `open('${path}', { write: true }).then((disk) => disk.close())`;
  // There are more of these than libuv has threads.
  const call = `Promise.all([
    disk.close(),
    sleep(50).then(() => Promise.all(Array.from({ length: 8 }, () => ${reopen(device.path)}))),
    sleep(100).then(() => ${reopen(newLoopDevice(context).device)}).then(() => { isOtherOpened = true; }),
  ])`;
  const setUp = `${dirty(device.path)} let isOtherOpened = false;`;
  await expectTimersDuring(pausedWrites(device), setUp, call, 'isOtherOpened');
});

test.for(['', 'void disk.close();'])('a terminated worker gives up its claim, after "%s"', async (last, context) => {
  const device = await faultyDevice(context);
  const body = `import { parentPort } from 'node:worker_threads';
    const { open } = await import('file://${ROOT}dist/index.js');
    ${dirty(device.path)}
    parentPort.on('message', () => { ${last} parentPort.postMessage(''); }).postMessage('');`;
  const setUp = `const source = new URL('data:text/javascript,' + encodeURIComponent(${JSON.stringify(body)}));
    const worker = new Worker(source, { execArgv: [] });
    await once(worker, 'message');`;
  const call = `(worker.postMessage(''), once(worker, 'message'))
    .then(() => sleep(50))
    .then(() => worker.terminate())
    .then(() => fs.closeSync(fs.openSync('${device.path}', fs.constants.O_EXCL)))`;
  await expectTimersDuring(pausedWrites(device), setUp, call);
});
