// How the controller's I/O queues and vectors are shared among disks.
import { expect, test } from 'vitest';
import { openOn, plug } from './support.js';

const read = (disk) => disk.read(disk.allocate(512), 0);
const openMany = (model, count, policy) => Promise.all(Array.from({ length: count }, () => openOn(model, { policy })));
/** For each I/O queue, whether it interrupts. */
const interrupting = (model) => [...model.completionQueues.values()].slice(1).map(({ vector }) => vector !== undefined);

test.for([
  ['interrupt', [true]],
  ['poll', [false]],
  [{ name: 'cinterrupts', sideCore: true }, [false]],
  ['cinterrupts', [true, false]],
  ['pas', [true, false]],
])('a disk under %j takes only the queues that it needs', async ([policy, queues]) => {
  const model = plug();
  const disk = await openOn(model, { policy });
  await disk.write(disk.allocate(512), 0, { durable: true });
  await Promise.all([disk.flush(), disk.trim(0, 512)]);
  expect(interrupting(model)).toEqual(queues);
});

test.for(['interrupt', 'poll'])('a drive serves as many %s disks as it has queues', async (policy) => {
  const model = plug({ queueCount: 5, vectors: 5 });
  const disks = await openMany(model, 5, policy);
  expect(await Promise.all(disks.map(read))).toEqual(Array(5).fill(512));
  expect(disks.flatMap(({ info }) => info.warnings)).toEqual([]);
  await expect(openOn(model, { policy })).rejects.toMatchObject({
    code: 'ENOBUFS',
    message: `${model.address} has 5 I/O queues, all in use by 5 disks; close another disk on it, or run fewer jobs`,
  });
  await disks[2].close();
  expect(await read(await openOn(model, { policy }))).toBe(512);
  expect(model.events).toEqual(['enable']);
});

test('a disk that wants two queues makes do with the last one, and says so', async () => {
  const model = plug({ queueCount: 3 });
  const [first, second] = [await openOn(model, { policy: 'pas' }), await openOn(model, { policy: 'pas' })];
  expect([first.info.polling, second.info.polling]).toEqual(['device', 'ring']);
  expect(second.info.warnings).toEqual([expect.stringMatching(/only one queue left/)]);
  expect(await read(second)).toBe(512);
  await expect(openOn(model)).rejects.toThrow(/3 I\/O queues, all in use by 2 disks.*interrupt or poll policy/);
  await first.close();
  expect((await openOn(model, { policy: 'pas' })).info.warnings).toEqual([]);
});

test('polled disks need no vector, and a disk that finds none takes no queue', async () => {
  const model = plug({ queueCount: 4, vectors: 2 });
  const waking = await openMany(model, 2, 'interrupt');
  await expect(openOn(model)).rejects.toMatchObject({
    code: 'ENOBUFS',
    message: expect.stringMatching(/has 2 interrupt vectors, and other disks use them all.*poll policy/),
  });
  const disks = [...waking, ...(await openMany(model, 2, 'poll'))];
  expect(await Promise.all(disks.map(read))).toEqual(Array(4).fill(512));
});
