// What the soak's model accepts of a write that was given up, and what it still calls corruption.
import { expect, test } from 'vitest';
import { BLOCK_BYTES, Zone } from './zone.js';

const NEW = 7;
const CUT = 678;

/** Gives up a write of the second block, and settles on a read in which `landed` bytes of it are there. */
function settle(landed, cuts, value = NEW) {
  const zone = new Zone(0, 2 * BLOCK_BYTES, true);
  zone.mayHaveWritten(BLOCK_BYTES, BLOCK_BYTES, Buffer.alloc(BLOCK_BYTES, NEW), cuts);
  const read = Buffer.alloc(2 * BLOCK_BYTES).fill(value, BLOCK_BYTES, BLOCK_BYTES + landed);
  zone.settle(read);
  return zone.bytes.equals(read);
}

test.for([0, 512, CUT, 1024, BLOCK_BYTES])('a write may stop after %i bytes, at a sector or at a cut', (landed) => {
  expect(settle(landed, [CUT, CUT, 0])).toBe(true);
});

test('it may stop nowhere else, and leave no other bytes', () => {
  expect(() => settle(CUT)).toThrow('byte 4608 is 7 and should be 0');
  expect(() => settle(CUT + 1, [CUT])).toThrow('byte 4774 is 7 and should be 0');
  expect(() => settle(CUT, [CUT], 9)).toThrow('byte 4096 is 9 and should be 0');
});
