// Boundaries, and the drives that Linux and SPDK treat specially. The ids and the delays here are from their tables.
import { describe, expect, test } from 'vitest';
import { assertSameBytes } from '../conformance/model.js';
import { WRITE_ZEROES } from './model/io.js';
import { openOn, plug, stamp } from './support.js';

const KIB = 1024;
const CREATE_SUBMISSION_QUEUE = 1;
const IDENTIFY = 6;
const ORDINARY = 0x1b36_0010;
const STRIPED = [0x8086_0953, 0x8086_0a53, 0x8086_0a54, 0x8086_0a55];
const SLOW_TO_OPEN = STRIPED.slice(0, 3);
const SLOW_TO_STOP = [0x144d_a821, 0x144d_a822, 0x144d_a826, 0x1c58_0003, 0x1c58_0023, 0x1c5f_0540, 0x1bb1_0100];
const SMALL = [{ blockSize: 512, sizeBytes: 1024 * KIB }];

/** A list that grows by the first block and the count of blocks of each command. */
function extents(model) {
  const seen = [];
  model.faults.observe = ({ firstBlock, dword12 }) => seen.push([firstBlock, (dword12 & 0xffff) + 1]);
  return seen;
}

describe('a boundary of 16 blocks', () => {
  const bounded = (boundaryBlocks, options) => plug({ namespaces: [{ ...SMALL[0], boundaryBlocks }], ...options });
  function inBatch(model, disk, op, buffer, position) {
    const batch = disk.batch();
    // The first transfer binds the buffer to its slot, and the second takes the short way.
    for (const at of [position, position]) {
      batch[op](0, buffer, at);
      while (batch.wait(0) === 0) model.step();
    }
    batch.close();
  }

  test.for(['read', 'write'].flatMap((op) => ['allocated', 'copied', 'vector', 'batch'].map((way) => [op, way])))(
    'splits a %s (%s) wherever it crosses',
    async ([op, way]) => {
      const model = bounded(16);
      const disk = await openOn(model);
      const seen = extents(model);
      const buffer = way === 'copied' ? Buffer.alloc(20 * 512) : disk.allocate(20 * 512);
      const medium = model.namespaces[0].data.subarray(15 * 512, 35 * 512);
      const expected = Buffer.from(stamp(op === 'read' ? medium : buffer, 1));
      if (way === 'batch') inBatch(model, disk, op, buffer, 15 * 512);
      else if (way === 'vector') await disk[`${op}v`]([buffer.subarray(0, 700), buffer.subarray(700)], 15 * 512);
      else await disk[op](buffer, 15 * 512);
      expect([...new Set(seen.map(String))].sort()).toEqual(['15,1', '16,16', '32,3']);
      assertSameBytes(op === 'read' ? buffer : medium, expected, 'the transfer');
    },
  );

  test('splits a read that is not aligned, and neither one that ends there nor Write Zeroes', async () => {
    const model = bounded(16, { writeZeroes: true });
    const disk = await openOn(model);
    const seen = extents(model);
    const [buffer, medium] = [Buffer.alloc(2), stamp(model.namespaces[0].data, 2)];
    await disk.read(buffer, 8191);
    expect(buffer).toEqual(medium.subarray(8191, 8193));
    await disk.read(disk.allocate(8192), 8192);
    await disk.writeZeroes(512, 16384);
    expect(seen.map(String)).toEqual(['15,1', '16,1', '16,16', '1,32']);
  });

  test('is kept to only if it is a power of two', async () => {
    const model = bounded(24);
    const disk = await openOn(model);
    const seen = extents(model);
    await disk.read(disk.allocate(32 * 512), 15 * 512);
    expect(seen).toEqual([[15, 32]]);
  });
});

/** The drives, of all that are in the table and an ordinary one, for which `probe` is true. */
async function drivesThat(probe, options) {
  const ids = [ORDINARY, ...STRIPED, 0x8086_0b60, ...SLOW_TO_STOP, 0x15b7_2001, 0x8086_5845, 0x80ee_4e56, 0x15ad_07f0];
  const answers = await Promise.all(ids.map((pciId) => probe(plug({ pciId, namespaces: SMALL, ...options }))));
  return (trait) => ids.filter((_, index) => answers[index][trait]);
}

// One test covers every drive, so that their delays overlap.
test('each known drive gets what it needs', async () => {
  const having = await drivesThat(
    async (model) => {
      const times = { plugged: performance.now() };
      const commands = [];
      model.faults.changed = (event) => Object.assign(times, { [event]: performance.now() });
      model.faults.ignoreAdmin = (command) => void commands.push(command);
      const disk = await openOn(model, { depth: 4 });
      const io = [];
      model.faults.observe = (command) => io.push(command);
      await disk.read(disk.allocate(8 * KIB), 124 * KIB);
      const isSplit = io.length === 2;
      model.namespaces[0].data.fill(1);
      await disk.writeZeroes(0, 4096);
      expect(model.namespaces[0].data.indexOf(1)).toBe(4096);
      return {
        isSplit,
        waitsAfterOpen: times.disable - times.plugged >= 2000,
        waitsAfterDisable: times.enable - times.disable >= 2300,
        hasLongQueue: model.submissionQueues.get(1).entries >= 1024,
        getsNoWriteZeroes: io.every(({ opcode }) => opcode !== WRITE_ZEROES),
        getsNoDescriptors: !commands.some(({ opcode, dword10 }) => opcode === IDENTIFY && dword10 === 3),
      };
    },
    { writeZeroes: true, left: { cc: 0x460001, csts: 1 } },
  );
  // A busy machine may make any drive wait, so only the least delays are checked.
  expect(having('waitsAfterOpen')).toEqual(expect.arrayContaining(SLOW_TO_OPEN));
  expect(having('waitsAfterDisable')).toEqual(expect.arrayContaining(SLOW_TO_STOP));
  expect(having('isSplit')).toEqual(STRIPED);
  expect(having('hasLongQueue')).toEqual([...STRIPED, 0x8086_0b60]);
  expect(having('getsNoWriteZeroes')).toEqual([...STRIPED, 0x144d_a822, 0x15b7_2001, 0x8086_5845]);
  expect(having('getsNoDescriptors')).toEqual([0x1bb1_0100, 0x8086_5845]);
});

test("VirtualBox's new queue is left alone for a moment", async () => {
  const model = plug({ pciId: 0x80ee_4e56 });
  let createdMs;
  model.faults.ignoreAdmin = ({ opcode }) => {
    if (opcode === CREATE_SUBMISSION_QUEUE) createdMs = performance.now();
  };
  await openOn(model);
  expect(performance.now() - createdMs).toBeGreaterThanOrEqual(10);
});

test.for([0x144d_a821, 0x144d_a822])('a PM1725 that states no queue size gets 64 entries: %#', async (pciId) => {
  const model = plug({ pciId, queueEntries: 64, statedQueueEntries: 1 });
  const disk = await openOn(model);
  expect([await disk.read(disk.allocate(512), 0), model.submissionQueues.get(1).entries]).toEqual([512, 64]);
});

test("the admin queue fills whole pages, as Microsoft's controller demands, and wraps", async () => {
  const model = plug({ pciId: 0x1414_b111 });
  await openOn(model);
  for (let round = 0; round < 10; round++) await (await openOn(model)).close();
  expect([model.submissionQueues.get(0).entries, model.completionQueues.get(0).phase]).toEqual([64, 0]);
});
