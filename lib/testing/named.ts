import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer, type Server } from 'node:net';
import { codeOf, errorOf, explain, failureOf, invalid, QpairError, show } from '../base/errors.js';
import { delay, uptimeMs } from '../base/timers.js';
import { formatSize } from '../base/units.js';
import { open } from '../disk/open.js';
import type { DeviceShape, MadeDevice } from './maker.js';

export const VARIABLE = 'QPAIR_TEST_DEVICE';

const MAX_WAIT_MS = 600_000;

/**
 * Locks the drive, because test files run in parallel and share it. The lock is an abstract Unix socket, which the
 * kernel releases when the process ends, even if it is killed.
 */
async function takeTurn(target: string): Promise<Server> {
  const identity = fs.existsSync(target) ? fs.realpathSync(target) : target;
  const name = `\0qpair-test-device-${createHash('sha256').update(identity).digest('hex')}`;
  for (const deadlineMs = uptimeMs() + MAX_WAIT_MS; uptimeMs() < deadlineMs; await delay(50)) {
    const lock = createServer((socket) => socket.destroy()).listen({ path: name, exclusive: true });
    try {
      await once(lock, 'listening');
      return lock.unref();
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE') throw explain(error, `cannot take a turn on ${target}`);
    }
  }
  throw new QpairError('ERR_QPAIR_BUSY', `another test has held ${target} for 10 minutes`, {
    cure: 'remove() each device',
  });
}

/** The drive that the user named, once it has passed the write guard. Nothing on it is changed here. */
export async function takeNamedDrive(target: string, { size }: DeviceShape): Promise<MadeDevice> {
  const lock = await takeTurn(target);
  try {
    const disk = await open(target, { write: true });
    await disk.close();
    if (disk.info.size < size) {
      throw invalid(
        `it holds ${formatSize(disk.info.size)} and the test needs ${formatSize(size)}`,
        'name a larger one',
      );
    }
    return { target, remove: () => lock.close() };
  } catch (cause) {
    lock.close();
    throw errorOf(failureOf(explain(cause, 'cannot open it')), `${VARIABLE} is ${show(target)}`, { cause });
  }
}
