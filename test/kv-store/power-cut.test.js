import { open } from 'qpair';
import { afterAll, describe, expect, test } from 'vitest';
import { Store } from '../../out/examples/kv-store/store.js';
import { cutsOf, scheduleCut, unlessCut, untilCut } from '../faults/power-cut/trial.js';
import { FILE_MODES } from '../support/engines.js';
import { faultyDevice, sharedFaultyDevice } from '../support/faulty-device.js';
import { altered, contents } from './support.js';

const SIZE_BYTES = 8 << 20;

/** Opens the store as the service does. `change` can put something between the store and its disk. */
async function withStore({ target }, mode, use, change = (disk) => disk) {
  const disk = await open(target, { write: true, create: !target.startsWith('/dev/'), policy: 'cinterrupts', ...mode });
  try {
    const store = await Store.open(change(disk), { sizeBytes: SIZE_BYTES });
    return await use(store).finally(() => store.close());
  } finally {
    await disk.close();
  }
}

const withoutDurable = (disk) => altered(disk, { writeMany: (transfers) => disk.writeMany(transfers) });

/** Changes keys, one at a time for each client, until the power fails. It returns the keys that are then wrong. */
async function lostKeysAfterCut(device, mode, dice, { control = false } = {}) {
  const acknowledged = await withStore(device, mode, contents);
  const unanswered = new Map();
  const client = async (store, name, dice) => {
    for (let step = 0; step < 12; step++) {
      const key = `${name}${dice.below(3)}`;
      const value = dice.oneIn(6) ? undefined : dice.fill(Buffer.alloc(dice.below(dice.oneIn(3) ? 200_000 : 5000)));
      unanswered.set(key, value?.toString('latin1'));
      await (value === undefined ? store.delete(key) : store.put(key, value));
      acknowledged[key] = unanswered.get(key);
      unanswered.delete(key);
      if (dice.oneIn(12)) await store.compact();
    }
  };
  const load = (store) =>
    untilCut(
      device,
      [...'abcd'].map((name) => client(store, name, dice.fork())),
    );
  // The cut can also come while the store is opening.
  if (!control) scheduleCut(device, dice, 120);
  await unlessCut(device, withStore(device, mode, load, control ? withoutDurable : undefined));
  await device.restart();
  const found = await withStore(device, mode, contents);
  const isSound = (key) =>
    found[key] === acknowledged[key] || (unanswered.has(key) && found[key] === unanswered.get(key));
  return Object.keys({ ...acknowledged, ...found }).filter((key) => !isSound(key));
}

describe.each(['raw', 'ext4', 'xfs'])('a store on %s', (kind) => {
  const deviceFor = sharedFaultyDevice(afterAll, { kind });

  test.for(FILE_MODES)('keeps each acknowledged change in a power cut, with %j', async (mode, context) => {
    const device = await deviceFor(context);
    for (const dice of cutsOf(`${kind} ${context.task.name}`, 2)) {
      expect(await lostKeysAfterCut(device, mode, dice)).toEqual([]);
    }
  });

  test('loses changes in a power cut if its writes are not durable', async (context) => {
    const device = await deviceFor(context);
    const [dice] = cutsOf(kind);
    expect(await lostKeysAfterCut(device, {}, dice, { control: true })).not.toEqual([]);
  });
});

test.for(['ext4', 'xfs'])(
  'on %s, a store opens after a power cut at each step of its making',
  async (kind, context) => {
    const device = await faultyDevice(context, { kind });
    for (let afterRequests = 0, made = false; !made; afterRequests++) {
      const file = { target: `${device.folder}/store-${afterRequests}` };
      device.cutPower({ afterRequests, keep: 0.5, seed: afterRequests });
      const first = withStore(file, {}, async (store) => {
        await store.put('key', Buffer.from('value'));
        made = true;
      });
      await untilCut(device, [first]);
      await device.restart();
      expect(made ? [{ key: 'value' }] : [{ key: 'value' }, {}]).toContainEqual(await withStore(file, {}, contents));
    }
  },
);

const withoutTrim = (disk) => altered(disk, { async trim() {} });

// Linux marks a page clean when its write-back fails, so the next process can read a commit that the medium never had.
test.for([
  ['raw', 'is trimmed'],
  ['ext4', 'is trimmed'],
  ['xfs', 'is trimmed'],
  ['raw', 'stays in the page cache', withoutTrim],
  ['xfs', 'stays in the page cache', withoutTrim],
])('on %s, a failed commit that %s leaves no gap in the log', async ([kind, , change], context) => {
  const device = await faultyDevice(context, { kind });
  const mode = { direct: false };
  // The last close of a block device would empty its page cache.
  const holder = await open(device.target, mode);
  const failOnce = async (store) => {
    await store.put('before', Buffer.from('kept'));
    device.fail({ ops: ['write'], times: 1 });
    await expect(store.put('failed', Buffer.from('either'))).rejects.toMatchObject({ code: 'EIO' });
  };
  await withStore(device, mode, failOnce, change);
  await withStore(device, mode, (store) => store.put('after', Buffer.from('kept')));
  device.cutPower();
  await holder.close();
  await device.restart();
  expect(await withStore(device, mode, contents)).toMatchObject({ before: 'kept', after: 'kept' });
});
