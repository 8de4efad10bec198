// After a power cut, a target holds all that qpair said was on the medium. The witness is node:fs, after a remount.
import fs from 'node:fs';
import { open, serve } from 'qpair';
import { afterAll, describe, expect, test } from 'vitest';
import { spawnTarget } from '../fabrics/targets.js';
import { FILE_MODES } from '../support/engines.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { METHODS } from './power-cut/methods.js';
import { cutsOf, lossesAfterCut, SPAN_BYTES } from './power-cut/trial.js';

const ALL_METHODS = Object.keys(METHODS);
const PROMISE_METHODS = ALL_METHODS.filter((name) => !METHODS[name].blocking);

async function locally(path, mode) {
  const disk = await open(path, { write: true, create: !path.startsWith('/dev/'), ...mode });
  return { disk, close: () => disk.close() };
}

/** A served file needs a size. It is left sparse, so that writes must also make the file system's records last. */
function sized(path) {
  if (path.startsWith('/dev/')) return path;
  const fd = fs.openSync(path, 'a');
  fs.ftruncateSync(fd, SPAN_BYTES);
  fs.fsyncSync(fd);
  fs.closeSync(fd);
  return path;
}

async function asHost(target, stop) {
  const disk = await open(target, { write: true });
  return { disk, close: () => disk.close().finally(stop) };
}

async function throughServe(path, mode) {
  const served = await open(sized(path), { write: true, ...mode });
  const server = await serve(served, { port: 0, write: true });
  return asHost(server.info.target, () => server.close().finally(() => served.close()));
}

async function throughCommand(path) {
  const { target, stop } = await spawnTarget(sized(path), '--write', '--allow-destroy');
  return asHost(target, () => stop('SIGKILL'));
}

describe.each(['raw', 'ext4', 'xfs'])('a power cut on %s', (kind) => {
  const deviceFor = sharedFaultyDevice(afterAll, { kind });
  let newFiles = 0;

  /** Cuts the power under each of `methods`, and then under each of `controls` with its flush taken out. */
  async function check(context, connectTo, mode, methods, controls) {
    const device = await deviceFor(context);
    const trial = (name, dice, sync) => {
      // Writes to a new file extend it, and open() must make its name last too.
      const path = device.folder && dice.oneIn(2) ? `${device.folder}/new-${newFiles++}` : device.target;
      const connect = () => connectTo(path, mode);
      return lossesAfterCut({ device, path, connect, method: METHODS[name], dice, sync });
    };
    for (const dice of cutsOf(`${kind} ${context.task.name}`)) {
      for (const name of methods) expect(await trial(name, dice.fork(), true), name).toEqual([]);
      for (const name of controls)
        expect(await trial(name, dice.fork(), false), `the control of ${name}`).not.toEqual([]);
    }
  }

  // Between them, the modes of a kind have a control for every method.
  const controlsOf = (methods, mode) => methods.filter((_, at) => at % FILE_MODES.length === FILE_MODES.indexOf(mode));

  test.for(FILE_MODES)('loses nothing acknowledged with %j', (mode, context) =>
    check(context, locally, mode, ALL_METHODS, controlsOf(ALL_METHODS, mode)),
  );

  test.for(FILE_MODES)('loses nothing acknowledged through serve() with %j', (mode, context) =>
    check(context, throughServe, mode, PROMISE_METHODS, controlsOf(PROMISE_METHODS, mode)),
  );

  // A blocking host needs its target in another process, which is slow to start.
  if (kind !== 'raw') return;
  test('loses nothing acknowledged to a blocking host of "qpair serve"', (context) =>
    check(context, throughCommand, {}, ['flushSync()', "a batch's durable write"], ['flushSync()']));
});
