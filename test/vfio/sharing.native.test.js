import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { startClient } from './start-client.js';
import { count, openOn, plug, until } from './support.js';

const CREATE_SUBMISSION_QUEUE = 1;

function client() {
  const started = startClient();
  onTestFinished(started.terminate);
  return started;
}

test('workers that open at once share one start-up, and the last to close shuts the controller down', async () => {
  const model = plug({ seed: 4 });
  const clients = [client(), client(), client()];
  await Promise.all(clients.map(({ call }) => call('open', model.target)));
  const filled = await Promise.all(clients.map(({ call }, index) => call('fill', index << 20, 200, index + 1)));
  expect(filled).toEqual([true, true, true]);
  await clients[0].call('close');
  expect(await clients[1].call('fill', 0, 8, 9)).toBe(true);
  expect(model.events).toEqual(['enable']);
  await Promise.all(clients.slice(1).map(({ call }) => call('close')));
  expect(model.events).toEqual(['enable', 'shutdown']);
  expect([...model.submissionQueues.keys()]).toEqual([0]);
});

test('a terminated worker keeps its memory until its commands complete, and its queues are used again', async () => {
  const model = plug({ queueCount: 4 });
  const first = client();
  await first.call('open', model.target);
  const survivor = await openOn(model);
  model.faults.hold = () => true;
  await first.call('flood', 8);
  await until(() => model.pending.length === 8);
  const ended = first.terminate();
  expect(await Promise.race([ended, setTimeout(100, 'waiting')])).toBe('waiting');
  model.faults.hold = () => false;
  await ended;
  for (const disk of [survivor, await openOn(model)]) expect(await disk.read(disk.allocate(512), 0)).toBe(512);
  expect(model.events).toEqual(['enable']);
});

test('if they never complete, DMA is cut off first, and the others reset the controller and go on', async () => {
  const model = plug();
  const first = client();
  await first.call('open', `${model.target}?timeout=500ms`);
  const survivor = await openOn(model);
  model.faults.hold = () => true;
  model.faults.refuseAborts = true;
  await first.call('flood', 8);
  await until(() => model.pending.length === 8);
  await first.terminate();
  // These now go for memory that is unmapped, which the model would hold against a bus master.
  model.faults.hold = () => false;
  model.step();
  expect(await survivor.read(survivor.allocate(512), 0)).toBe(512);
  expect(count(model.events, 'disable')).toBeGreaterThan(0);
});

test('a worker that is terminated in the middle of open() leaves the controller usable', async () => {
  const model = plug();
  const survivor = await openOn(model);
  let reached = false;
  model.faults.ignoreAdmin = ({ opcode }) => {
    reached ||= opcode === CREATE_SUBMISSION_QUEUE;
    return reached;
  };
  const opener = client();
  opener.call('open', model.target);
  await until(() => reached);
  await opener.terminate();
  model.faults.ignoreAdmin = () => false;
  for (const disk of [await openOn(model), survivor]) expect(await disk.read(disk.allocate(512), 0)).toBe(512);
});

test('the controller is shut down even if its only user is terminated', async () => {
  const model = plug();
  const only = client();
  await only.call('open', model.target);
  await only.call('flood', 8);
  await only.terminate();
  expect([model.events, model.bus.mappingCount()]).toEqual([['enable', 'shutdown'], 0]);
  const disk = await openOn(model);
  expect(await disk.read(disk.allocate(512), 0)).toBe(512);
});

test("a terminated user's shutdown is waited for while the registers read as all ones", async () => {
  const model = plug();
  const only = client();
  await only.call('open', model.target);
  model.faults.changed = (event) => event === 'shutdown' && model.vanish(100);
  await only.terminate();
  expect(model.registers[0x1c / 4], 'CSTS').toBe(1 | 8);
});

test('opening and closing may overlap on one thread', async () => {
  const model = plug();
  let disk = await openOn(model);
  for (let round = 0; round < 5; round++) [, disk] = await Promise.all([disk.close(), openOn(model)]);
  expect(await disk.read(disk.allocate(512), 0)).toBe(512);
});
