// A drive that has Write Zeroes is sent that command, and no data.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { MODES, withDisk } from './support/disks.js';
import { drive, run } from './support/system.js';
import { test } from './support/test.js';
import { traceEvents } from './support/trace.js';
import { bind, unbind } from './vfio/support.js';

const MIB = 1 << 20;

for (const node of ['block', 'generic']) {
  test(`zeroes reach the ${node} node's drive as Write Zeroes`, { everyKernel: true }, async ({ after }) => {
    const traceOf = traceEvents(['nvme/nvme_setup_cmd'], after);
    const engines = node === 'block' ? [{ engine: 'aio' }, { engine: 'threads' }] : [];
    for (const options of [...MODES.map((policy) => ({ policy })), ...engines]) {
      await withDisk((await drive('small'))[node], { ...options, write: true }, async (disk) => {
        const commands = await traceOf(() => disk.writeZeroes(8192, 65536));
        const what = `${JSON.stringify(options)}:\n${commands}`;
        assert.match(commands, /nvme_cmd_write_zeroes slba=16, len=127,/, what);
        assert.doesNotMatch(commands, /nvme_cmd_write /, what);
      });
    }
  });
}

/** From the SMART log, whose units are of 512,000 bytes. Write Zeroes does not count in it. */
function bytesWritten({ controller }) {
  return JSON.parse(run('nvme', 'smart-log', controller, '--output-format=json')).data_units_written * 512_000;
}

/** Calls fs.readSync or fs.writeSync for one byte at each position, and returns the bytes. Those written are 1. */
function moveBytes(move, { block }, positions) {
  const bytes = Buffer.alloc(positions.length, 1);
  const fd = fs.openSync(block, 'r+');
  for (const [index, position] of positions.entries()) move(fd, bytes, index, 1, position);
  fs.fsyncSync(fd);
  fs.closeSync(fd);
  return [...bytes];
}

test('vfio zeroes more blocks than one command can name, and sends no data', async ({ after }) => {
  const first = await drive('first');
  // A command names at most 65,536 blocks, which here are 32 MiB.
  const [start, end] = [MIB, 41 * MIB];
  const edges = [start - 1, start, start + 32 * MIB - 1, start + 32 * MIB, end - 1, end];
  moveBytes(fs.writeSync, first, edges);
  const before = bytesWritten(first);
  after(() => unbind(first.address));
  await bind(first.address);
  const target = `vfio://${first.address}/${first.namespaceId}`;
  await withDisk(target, { write: true }, (disk) => disk.writeZeroes(start, end - start, { durable: true }));
  await unbind(first.address);
  const again = await drive('first');
  assert.deepEqual(moveBytes(fs.readSync, again, edges), [1, 0, 0, 0, 0, 1]);
  assert.ok(bytesWritten(again) - before < MIB);
});
