// The pieces of a transfer above the target's limit, as the disk that it serves sees them.
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from 'qpair';
import { describe, expect, onTestFinished, test } from 'vitest';
import { assertSameBytes, noise } from '../conformance/model.js';
import { jsonOfScript } from '../support/child.js';
import { openForTest } from '../support/files.js';
import { IMPORT_INTERFACES, INTERFACES } from '../support/interfaces.js';
import { StubDisk } from './targets.js';

const PIECE_BYTES = 128 << 10;
const PIECES = 8;
const LENGTH = PIECES * PIECE_BYTES;

async function served(store) {
  const server = await serve(store, { port: 0, write: true });
  onTestFinished(() => server.close());
  return server.info.target;
}

/** Waits for the first call, and then a while for the others. Returns how many have come. */
async function arrivals(store) {
  await expect.poll(() => store.log.length, { interval: 5, timeout: 20_000 }).toBeGreaterThan(0);
  for (let waits = 0; store.log.length < PIECES && waits < 600; waits++) await sleep(5);
  return store.log.length;
}

describe.for(['read', 'write'])('a large %s at depth 1', (op) => {
  const ways = Object.keys(INTERFACES).flatMap((api) => ['allocated', 'copied'].map((memory) => [api, memory]));

  // A blocking host would stop a target on its own thread.
  test.for(ways)('has all its pieces in flight together, by %s with %s memory', async ([api, memory]) => {
    const store = new StubDisk();
    // The pattern's period divides no piece.
    const data = Buffer.alloc(LENGTH, 'seventeen letters');
    if (op === 'read') data.copy(store.bytes);
    const target = await served(store);
    const release = store.hold();
    const host = jsonOfScript(`
      import { open } from 'qpair';
      ${IMPORT_INTERFACES}
      const disk = await open('${target}', { write: true, depth: 1 });
      const data = Buffer.alloc(${LENGTH}, 'seventeen letters');
      const buffer = ${memory === 'copied' ? 'Buffer.alloc' : 'disk.allocate'}(data.length);
      if (${op === 'write'}) buffer.set(data);
      const moved = await INTERFACES['${api}'](disk, '${op}', buffer, 0);
      console.log(JSON.stringify({ moved, right: buffer.equals(data), requests: disk.stats().${op}s }));
      await disk.close();`);
    const together = await arrivals(store).finally(release);
    expect(await host).toEqual({ moved: LENGTH, right: true, requests: 1 });
    assertSameBytes(store.bytes.subarray(0, LENGTH), data, 'the served disk');
    expect(together).toBe(PIECES);
  });

  test('whose second piece fails rejects only once the others are over', async () => {
    const store = new StubDisk();
    const target = await served(store);
    const transfer = store[op].bind(store);
    store[op] = async (buffer, position) => {
      if (position !== PIECE_BYTES) return transfer(buffer, position);
      store.log.push('failure');
      throw Object.assign(new Error('a bad block'), { code: 'EIO' });
    };
    const disk = await openForTest(target, { write: true, depth: 1 });
    const release = store.hold();
    const outcome = disk[op](disk.allocate(LENGTH), 0).catch(({ code }) => code);
    const together = await arrivals(store);
    const early = await Promise.race([outcome, sleep(50, 'pending')]);
    release();
    expect([together, early]).toEqual([PIECES, 'pending']);
    expect(await outcome).toMatch(/^ERR_QPAIR_NVME_/);
    expect(disk.stats()).toMatchObject({ errors: 1, reads: 0, writes: 0, inFlight: 0 });
  });
});

test('zeroes are written to a target that has no Write Zeroes', async () => {
  const store = new StubDisk();
  const expected = noise('zeroes', store.bytes.length);
  expected.copy(store.bytes);
  const disk = await openForTest(await served(store), { write: true });
  await disk.writeZeroes(512, LENGTH + 512);
  assertSameBytes(store.bytes, expected.fill(0, 512, LENGTH + 1024), 'the served disk');
});
