// Calls the add-on that it is given without the library, for a system whose only runtime is one that the library refuses.
import assert from 'node:assert/strict';
import { openSync, statSync } from 'node:fs';
import { constants } from 'node:os';

const addon = { exports: {} };
process.dlopen(addon, process.argv[2]);
const { crc32c, openNull, preallocate } = addon.exports;

await preallocate(openSync('bare.bin', 'w'), 0, 65_536);
assert.equal(statSync('bare.bin').size, 65_536);
// One C++ exception is thrown on another thread, and one on this.
await assert.rejects(preallocate(openSync('bare.bin', 'r'), 0, 1), { errno: constants.errno.EBADF });
assert.throws(() => openNull('deep'), /expected a number/);
console.log((crc32c(Buffer.from('123456789'), 0, 9) >>> 0).toString(16));
