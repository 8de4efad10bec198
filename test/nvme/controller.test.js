import { expect, test } from 'vitest';
import { QpairError } from '#lib/base/errors.js';
import {
  disableController,
  doorbellOffset,
  enableController,
  encodeCapabilities,
  readCapabilities,
  shutDownController,
} from '#lib/nvme/controller.js';
import { finish } from '#lib/nvme/steps.js';

const CC = 0x14;
const CRTO = 0x68;
const PATIENT = { timeoutMs: 60_000 };

/** CSTS takes each of `statuses` in turn, and keeps the last. `log` has them, and the writes, in order. */
function registers({ cap = 0n, cc = 0, statuses = [0], crto }) {
  const log = [];
  const soon = function* (value) {
    yield;
    return value;
  };
  const nextStatus = () => {
    log.push(statuses.length > 1 ? statuses.shift() : statuses[0]);
    return log.at(-1);
  };
  return {
    name: 'the drive',
    log,
    read64: () => soon(cap),
    read32: (offset) => soon(offset === CC ? cc : offset === CRTO ? crto() : nextStatus()),
    write32: (offset, value) => soon(log.push([offset, value])),
  };
}

test('CAP gives the size of a queue, the timeout and the doorbells', async () => {
  const cap = 0x0000_0022_0f01_07ffn;
  const capabilities = await finish(readCapabilities(registers({ cap })));
  expect(capabilities).toEqual({ maxQueueEntries: 2048, timeoutMs: 7500, doorbellStrideBytes: 16 });
  expect(doorbellOffset(capabilities, 3, 'completion')).toBe(0x1070);
  expect(encodeCapabilities(capabilities)).toBe(cap);
});

test.each([
  [0x0000_0000_0f01_07ffn, 'lacks the NVM command set'],
  [0x0002_0020_0f01_07ffn, 'needs pages of 16 KiB'],
  [0xffff_ffff_ffff_ffffn, 'was removed'],
])('a controller that cannot be driven is refused: %#', async (cap, words) => {
  await expect(finish(readCapabilities(registers({ cap })))).rejects.toThrow(words);
});

test('a controller that is starting is disabled only once it is ready', async () => {
  const drive = registers({ cc: 0x460001, statuses: [0, 0, 1, 1, 0] });
  await finish(disableController(drive, PATIENT));
  expect(drive.log).toEqual([0, 0, 1, [CC, 0x460000], 1, 0]);
});

test('a controller can be enabled without the event loop', () => {
  const drive = registers({ statuses: [0, 1] });
  for (const awaited of enableController(drive, PATIENT)) expect(awaited).toBeUndefined();
  expect(drive.log).toEqual([[CC, 0x460001], 0, 1]);
});

test.each([
  [0, 'ERR_QPAIR_TIMEOUT'],
  [2, 'ERR_QPAIR_NVME_FATAL'],
  [0xffffffff, 'ERR_QPAIR_NVME_REMOVED'],
])('a start that ends in a CSTS of %d fails with %s', async (status, code) => {
  await expect(finish(enableController(registers({ statuses: [status] }), { timeoutMs: 5 }))).rejects.toMatchObject({
    code,
  });
});

test('a shutdown waits until it is complete', async () => {
  const drive = registers({ statuses: [1, 5, 9] });
  await finish(shutDownController(drive, 60_000));
  expect(drive.log).toEqual([[CC, 0x464001], 1, 5, 9]);
});

const refuse = (code) => () => {
  throw new QpairError(code, 'refused');
};

test.each([
  ['a CAP.TO of 0', 0x0000_0020_0001_07ffn, undefined, [30_000, undefined]],
  ['CRTO.CRWMT', 0x0800_0020_ff01_07ffn, () => 0x0002_0258, [127_500, 300_000]],
  ['a CRTO below CAP.TO', 0x0800_0020_0f01_07ffn, () => 2, [7500, undefined]],
  [
    'a target without the CRTO property',
    0x0800_0020_0f01_07ffn,
    refuse('ERR_QPAIR_NVME_INVALID_FIELD'),
    [7500, undefined],
  ],
])('the timeouts allow for %s', async (_, cap, crto, expected) => {
  const { timeoutMs, readyTimeoutMs } = await finish(readCapabilities(registers({ cap, crto })));
  expect([timeoutMs, readyTimeoutMs]).toEqual(expected);
});

test('a connection that is lost while CRTO is read is an error', async () => {
  const drive = registers({ cap: 0x0800_0020_0f01_07ffn, crto: refuse('ECONNRESET') });
  await expect(finish(readCapabilities(drive))).rejects.toMatchObject({ code: 'ECONNRESET' });
});

test('a start may take as long as CRTO says', async () => {
  const drive = registers({ statuses: [0, 0, 0, 0, 1] });
  await finish(enableController(drive, { timeoutMs: 0, readyTimeoutMs: 60_000 }));
  expect(drive.log.at(-1)).toBe(1);
});

test.each([
  ['never finishes starting', 0x460001, [0]],
  ['never finishes shutting down', 0x464001, [4]],
  ['is disabled, with CC.SHN still set', 0x464000, [8]],
])('a controller that %s is reset all the same', async (_, cc, statuses) => {
  const drive = registers({ cc, statuses });
  await finish(disableController(drive, { timeoutMs: 2 }, { shutdownMs: 2 }));
  expect(drive.log.filter(Array.isArray)).toEqual([[CC, 0x460000]]);
});

test('a fatal error ends the wait for a shutdown', async () => {
  const shutdown = finish(shutDownController(registers({ statuses: [5, 7] }), 3600_000));
  await expect(shutdown).rejects.toThrow('fatal error as it shut down');
});
