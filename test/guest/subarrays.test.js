import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { mountNew, withDisk } from './support/disks.js';
import { drive } from './support/system.js';
import { test } from './support/test.js';

const MIB = 2 ** 20;
/** As [offset, length]. They start within a block, or within a page. */
const PARTS = [
  [4, 4096],
  [512, 4096],
  [2048, 16384],
  [4092, 8192],
];
/** This one is more than the drive takes in one command. It is slow under emulation, so only promises try it. */
const LONG_PART = [4, MIB / 2 + 4096];

const INTERFACES = {
  promises: (disk, op, part) => disk[op](part, 0),
  'blocking calls': (disk, op, part) => disk[`${op}Sync`](part, 0),
  'a batch'(disk, op, part) {
    const batch = disk.batch();
    // The second use of a slot with one buffer takes a shorter path.
    for (let use = 0; use < 2; use++) {
      batch[op](0, part, 0);
      batch.wait();
    }
    batch.close();
    return batch.result(0);
  },
};

const random = randomBytes(MIB);
let shift = 0;

/** `witness` is read with node:fs, to see what the writes left. */
async function transferParts(target, witness = target) {
  for (const policy of ['interrupt', 'poll']) {
    await withDisk(target, { policy, write: true }, async (disk) => {
      const [whole, found] = [disk.allocate(MIB), disk.allocate(MIB)];
      const fd = fs.openSync(witness, fs.constants.O_RDONLY | fs.constants.O_DIRECT);
      try {
        for (const [name, transfer] of Object.entries(INTERFACES)) {
          for (const [offset, length] of name === 'promises' ? [...PARTS, LONG_PART] : PARTS) {
            const what = `${length} bytes at offset ${offset}, with ${name} under ${policy}`;
            const data = random.subarray(++shift).subarray(0, length);
            const part = whole.subarray(offset, offset + length);
            part.set(data);
            assert.equal(await transfer(disk, 'write', part), length, what);
            fs.readSync(fd, found, 0, length, 0);
            assert.ok(found.subarray(0, length).equals(data), `the write of ${what}`);
            assert.equal(await transfer(disk, 'read', part.fill(0)), length, what);
            assert.ok(part.equals(data), `the read of ${what}`);
          }
        }
      } finally {
        fs.closeSync(fd);
      }
      assert.doesNotMatch(disk.info.warnings.join(), /memlock/);
    });
  }
}

for (const name of ['small', 'large']) {
  for (const node of ['block', 'generic']) {
    test(`any part of a buffer works on the ${name} drive's ${node} node`, { everyKernel: true }, async () => {
      const nodes = await drive(name);
      await transferParts(nodes[node], nodes.block);
    });
  }

  test(`any part of a buffer works in a file on the ${name} drive`, { everyKernel: true }, async ({ after }) => {
    mountNew((await drive(name)).block, after);
    fs.writeFileSync('/mnt/data', '');
    await transferParts('/mnt/data');
  });
}
