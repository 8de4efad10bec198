// The conformance suite shares a file between two disks of one kind. Here they differ, and the file systems vary.
// QPAIR_SHARING_ROUNDS=N runs more rounds.
import { open } from 'qpair';
import { afterAll, describe, onTestFinished, test } from 'vitest';
import { Dice } from '../soak/dice.js';
import { sharedFaultyDevice } from '../support/faulty-device.js';
import { shareSpan } from './sharing.js';

const ROUNDS = Number(process.env.QPAIR_SHARING_ROUNDS ?? 8);
const LIMIT = { timeout: 60_000 + 500 * ROUNDS };

async function share(target, modes) {
  const disks = [];
  onTestFinished(() => Promise.all(disks.map((disk) => disk.close())));
  for (const mode of modes) disks.push(await open(target, { write: true, ...mode }));
  for (let seed = 0; seed < ROUNDS; seed++) await shareSpan(disks, 0, new Dice(seed, 1));
}

describe.each(['ext4', 'xfs'])('a file on %s', (kind) => {
  const deviceFor = sharedFaultyDevice(afterAll, { kind });

  test.for([
    [{ engine: 'io_uring' }, { engine: 'threads' }],
    [{ engine: 'io_uring' }, { engine: 'threads', direct: false }],
    [{ engine: 'io_uring', direct: false }, { engine: 'threads' }],
    [
      { engine: 'io_uring', direct: false },
      { engine: 'threads', direct: false },
    ],
    [{ engine: 'aio' }, { engine: 'io_uring', direct: false }],
    [{ engine: 'aio', direct: false }, { engine: 'aio' }],
  ])('is shared by disks with %j and %j', LIMIT, async (modes, context) => {
    await share((await deviceFor(context)).target, modes);
  });
});

describe.each([512, 4096])('a device with blocks of %i bytes', (blockSize) => {
  const deviceFor = sharedFaultyDevice(afterAll, { blockSize });

  test.for([true, false])('is shared by the writers of a disk with direct: %s', LIMIT, async (direct, context) => {
    await share((await deviceFor(context)).target, [{ direct }]);
  });
});
