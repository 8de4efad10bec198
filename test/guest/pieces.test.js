// A transfer above the drive's limit of 512 KiB is several commands, which are handed over together.
import assert from 'node:assert/strict';
import { INTERFACES } from '../support/interfaces.js';
import { MODES, withDisk } from './support/disks.js';
import { drive } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';
import { boundDrive } from './vfio/support.js';

const EVERY_KERNEL = { everyKernel: true };
const LENGTH = 2 << 20;

/** Calls `check(transfer, op, what)` for a read and a write of each kind of buffer through each interface. */
async function eachTransfer(disk, check) {
  for (const [memory, buffer] of Object.entries({ allocated: disk.allocate(LENGTH), copied: Buffer.alloc(LENGTH) })) {
    for (const [name, start] of Object.entries(INTERFACES)) {
      for (const op of ['write', 'read']) {
        const transfer = async () => assert.equal(await start(disk, op, buffer, 0), LENGTH);
        await check(transfer, op, `${op} of ${memory} memory by ${name}`);
      }
    }
  }
}

// The kernel itself splits a transfer to a block device that is not polled.
const WAYS = [...MODES.slice(1).map((policy) => ['block', policy]), ...MODES.map((policy) => ['generic', policy])];

for (const [node, policy] of WAYS) {
  test(`one call submits every piece to the ${node} node, under ${policy}`, EVERY_KERNEL, async ({ after }) => {
    const traceOf = traceEvents(['nvme/nvme_setup_cmd', 'syscalls/sys_enter_io_uring_enter'], after);
    await withDisk((await drive('small'))[node], { policy, write: true, depth: 1 }, async (disk) => {
      // Linux 6.1 refuses the first command that lies far from the end of its registered buffer, and qpair sends that
      // again. A small allocation may lie anywhere in its arena, so only the start of a large one is sure to be refused.
      await disk.read(disk.allocate(LENGTH).subarray(0, 4096), 0);
      await eachTransfer(disk, async (transfer, op, what) => {
        const events = await traceOf(transfer);
        const counts = [...events.matchAll(/to_submit: (\w+)/g)].map(([, count]) => Number.parseInt(count, 16));
        const submitted = counts.filter((count) => count > 0);
        const commands = events.split(`nvme_cmd_${op} `).length - 1;
        assert.ok(commands >= 4, `${what} made ${commands} commands`);
        assert.deepEqual(submitted, [commands], what);
      });
    });
  });
}

test('one doorbell submits every piece on vfio', async ({ after }) => {
  const { target } = await boundDrive('small', after);
  for (const policy of ['interrupt', 'poll']) {
    await withDisk(target, { policy, write: true, depth: 1 }, (disk) =>
      eachTransfer(disk, async (transfer, _, what) => {
        const before = disk.stats().engine.submissionDoorbells;
        await transfer();
        assert.equal(disk.stats().engine.submissionDoorbells - before, 1, `${what}, under ${policy}`);
      }),
    );
  }
});
