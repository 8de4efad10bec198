// The pieces of a transfer above the controller's limit, as the model sees them.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { assertSameBytes } from '../conformance/model.js';
import { openOn, plug, stamp, until } from './support.js';

/** The limit under an MDTS of 1. */
const PIECE_BYTES = 8192;
const MOST_PIECES = 33;

/** A disk of depth 1 on a model that holds every command, until the test changes that or ends. */
async function holdingModel() {
  const model = plug({ mdts: 1 });
  const disk = await openOn(model, { depth: 1 });
  model.faults.hold = () => true;
  const release = () => {
    model.faults.hold = () => false;
  };
  onTestFinished(release);
  return { model, disk, release };
}

/** The number of commands in flight, once the first has come and the driver has had time to send more. */
async function settledCount(model) {
  await until(() => model.pending.length > 0);
  await sleep(20);
  model.step();
  return model.pending.length;
}

describe.for(['read', 'write'])('a large %s', (op) => {
  test.for([
    [MOST_PIECES, 'allocated'],
    [MOST_PIECES, 'copied'],
    [100, 'allocated'],
    [100, 'copied'],
  ])('of %i pieces of %s memory has 33 in flight together', async ([pieces, memory]) => {
    const { model, disk, release } = await holdingModel();
    const length = pieces * PIECE_BYTES;
    const buffer = memory === 'copied' ? Buffer.alloc(length) : disk.allocate(length);
    const medium = model.namespaces[0].data.subarray(0, length);
    const expected = Buffer.from(stamp(op === 'read' ? medium : buffer, pieces));
    const moved = disk[op](buffer, 0);
    expect(await settledCount(model)).toBe(MOST_PIECES);
    expect(disk.stats().inFlight).toBe(1);
    release();
    expect(await moved).toBe(length);
    assertSameBytes(op === 'read' ? buffer : medium, expected, 'the transfer');
  });

  test('in a batch is listed only when its slowest piece is over', async () => {
    const { model, disk, release } = await holdingModel();
    const batch = disk.batch();
    batch[op](0, disk.allocate(8 * PIECE_BYTES), 0);
    batch.submit();
    model.step();
    const together = model.pending.length;
    model.faults.hold = ({ firstBlock }) => firstBlock === 0;
    model.step();
    const early = batch.wait(0);
    release();
    while (batch.wait(0) === 0) model.step();
    expect([together, early, batch.result(0)]).toEqual([8, 0, 8 * PIECE_BYTES]);
  });

  test('with a failed piece rejects only once the others are over', async () => {
    const { model, disk, release } = await holdingModel();
    const outcome = disk[op](disk.allocate(8 * PIECE_BYTES), 0).catch(({ code }) => code);
    expect(await settledCount(model)).toBe(8);
    // The first piece ends with Internal Error, and the last stays in flight.
    model.faults.status = ({ firstBlock }) => (firstBlock === 0 ? 0x006 : 0);
    model.faults.hold = ({ firstBlock }) => firstBlock === (7 * PIECE_BYTES) / 512;
    await until(() => model.pending.length === 1);
    expect(await Promise.race([outcome, sleep(30, 'pending')])).toBe('pending');
    release();
    expect(await outcome).toBe('ERR_QPAIR_NVME_INTERNAL');
  });
});
