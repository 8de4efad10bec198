import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decodeCommand, encodeCommand } from '#lib/nvme/command.js';
import { encodeCoalescing, getCoalescing, requestQueues, setCoalescing } from '#lib/nvme/features.js';
import { parseHealth, readHealth } from '#lib/nvme/health.js';
import { identifyNamespace, parseController, parseNamespace, transferLimit } from '#lib/nvme/identify.js';
import { retryPauseMs } from '#lib/nvme/retry.js';
import { describeStatus } from '#lib/nvme/status.js';
import { finish } from '#lib/nvme/steps.js';

// The offsets here are written out from the NVMe specification, and not taken from the code under test.
function namespacePage({ blocks = 1000n, formats = [[0, 9]], flbas = 0, dps = 0 } = {}) {
  const page = Buffer.alloc(4096);
  page.writeBigUInt64LE(blocks, 0);
  page[25] = formats.length - 1;
  page[26] = flbas;
  page[29] = dps;
  for (const [index, [metadata, shift]] of formats.entries())
    page.writeUInt32LE(metadata | (shift << 16), 128 + index * 4);
  return page;
}

/** `answer(command, data)` returns part of a completion. */
function controller(answer) {
  const commands = [];
  function* run(command, data) {
    commands.push(command);
    yield;
    return { status: 0, result: 0, ...answer(command, data) };
  }
  return { name: 'the drive', run, commands };
}

test('a command has the layout of a submission queue entry', () => {
  const command = { opcode: 6, namespaceId: 0xffffffff, dword10: 1, dword11: 2, dword12: 2 ** 31, dword13: 4 };
  const entry = encodeCommand(command, 0xbeef);
  expect([...new Uint32Array(new Uint8Array(entry).buffer)]).toEqual([
    0xbeef0006,
    0xffffffff,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    1,
    2,
    2 ** 31,
    4,
    0,
    0,
  ]);
  expect(decodeCommand(entry)).toEqual({ ...command, id: 0xbeef });
});

describe('Identify', () => {
  test("gives a controller's text without padding or control characters, and its limits", () => {
    const page = Buffer.alloc(4096);
    page.write(['S1'.padEnd(20), 'Fast \x1b[2J Drive'.padEnd(40), 'FW345678'].join(''), 4);
    page[77] = 5;
    page.writeUInt32LE(0x00020001, 80);
    page[520] = 4;
    expect(parseController(page)).toMatchObject({
      serial: 'S1',
      model: 'Fast ?[2J Drive',
      firmware: 'FW345678',
      version: '2.0.1',
      maxTransferBytes: 128 * 1024,
      canDeallocate: true,
    });
  });

  test('gives the retry delays, the host memory buffer and the optimal boundary in their units', () => {
    const page = Buffer.alloc(4096);
    page.set([1, 0, 20, 0, 0, 1], 128);
    page.set([0, 64, 0, 0, 0, 8, 0, 0], 272);
    expect(parseController(page)).toMatchObject({
      retryDelaysMs: [100, 2000, 25_600],
      preferredHostMemoryBytes: 64 << 20,
      minHostMemoryBytes: 8 << 20,
    });
    const namespace = namespacePage();
    namespace.set([0, 1], 46);
    expect(parseNamespace(namespace, 1, 'x').boundaryBlocks).toBe(256);
  });

  test('limits a transfer to 65,536 blocks where the controller states no limit', () => {
    expect(transferLimit(parseController(Buffer.alloc(4096)), parseNamespace(namespacePage(), 1, 'x'))).toBe(2 ** 25);
  });

  test('finds a format past the sixteenth, and a size past 2^32 blocks', () => {
    const formats = [...Array(17).fill([8, 9]), [0, 12]];
    const page = namespacePage({ blocks: 2n ** 33n, formats, flbas: 0b010_0001 });
    expect(parseNamespace(page, 3, 'x')).toMatchObject({ id: 3, blockSize: 4096, sizeBytes: 2 ** 45 });
  });

  test.each([
    [{ formats: [[8, 9]] }, '8 bytes of metadata'],
    [{ formats: [[8, 9]], dps: 1 }, 'type 1 protection information'],
    [{ formats: [[0, 0]] }, 'blocks of 2^0 bytes'],
    [{ flbas: 3 }, 'format 3, which it does not list'],
    [{ blocks: 2n ** 60n }, '8 PiB or more'],
  ])('refuses a format by name: %#', (shape, words) => {
    expect(() => parseNamespace(namespacePage(shape), 1, 'x')).toThrow(words);
  });

  test.each([
    [{ formats: [[64, 12]] }, { name: '/dev/x' }, /so use \/dev\/x$/],
    [{ formats: [[8, 9]], flbas: 0x10, dps: 1 }, { name: '/dev/x' }, /so use \/dev\/x$/],
    [{ formats: [[8, 9]], flbas: 0x10 }, { name: '/dev/x' }, /no other path .* erases/],
    [{ formats: [[16, 9]], flbas: 0x10, dps: 1 }, { name: '/dev/x' }, /no other path .* erases/],
    [{ formats: [[8, 9]] }, { name: '/dev/x', isEmpty: true }, /no other path .* erases/],
    [{ formats: [[8, 9]] }, undefined, /have the target export it without metadata/],
  ])('offers the block device only for metadata that Linux drives: %#', (shape, blockDevice, cure) => {
    expect(() => parseNamespace(namespacePage(shape), 1, 'x', blockDevice)).toThrow(cure);
  });

  test('gives a usable namespace or a named refusal, whatever the bytes', () => {
    const property = fc.property(fc.uint8Array({ minLength: 400, maxLength: 400 }), (bytes) => {
      try {
        return Number.isSafeInteger(parseNamespace(Buffer.concat([bytes], 4096), 1, 'x').sizeBytes);
      } catch (error) {
        return error.code === 'ERR_QPAIR_UNSUPPORTED';
      }
    });
    fc.assert(property, { seed: 1 });
  });

  test('lists the active namespaces when the one asked for is not', async () => {
    const admin = controller(({ dword10 }, data) => dword10 === 2 && data.set([2, 0, 0, 0, 7]));
    await expect(finish(identifyNamespace(admin, 1))).rejects.toThrow('the drive has no active namespace 1; use 2, 7');
  });

  test('is sent again while it is interrupted, and a lasting interruption is no missing namespace', async () => {
    const interrupted = (times, status = 0x21) => {
      const admin = controller(({ dword10 }, data) => {
        if (dword10 === 0) data.set(namespacePage());
        return { status: admin.commands.length <= times ? status : 0 };
      });
      return finish(identifyNamespace(admin, 1));
    };
    expect(await interrupted(5)).toMatchObject({ sizeBytes: 512_000 });
    await expect(interrupted(6)).rejects.toThrow('in 6 tries: command interrupted');
    await expect(interrupted(1, 0x400b)).rejects.toThrow('no active namespace 1');
  });

  test('refuses a zoned namespace, whose descriptor follows another', async () => {
    const descriptors = [1, 8, 0, 0, ...Array(8).fill(4), 4, 1, 0, 0, 2];
    const admin = controller(({ dword10 }, data) => data.set(dword10 === 0 ? namespacePage() : descriptors));
    await expect(finish(identifyNamespace(admin, 1))).rejects.toThrow('the zoned command set');
  });
});

test.each([
  ['doubles from 1 ms', 0x21, [], [1, 2, 4, 8, 16]],
  ['doubles from 50 ms if the namespace is not ready', 0x82, [100, 200, 300], [50, 100, 200, 400, 800]],
  ['is the delay that the status names', 0x1082, [100, 200, 300], Array(5).fill(200)],
  ['is its own if that delay is 0', 0x1821, [100, 200, 0], [1, 2, 4, 8, 16]],
  ['is at most 30 s', 0x821, [6_553_500, 0, 0], Array(5).fill(30_000)],
])('the pause before a retry %s', (_, status, askedMs, pausesMs) => {
  expect(pausesMs.map((_, retries) => retryPauseMs(status, retries, askedMs))).toEqual(pausesMs);
});

describe('the SMART log', () => {
  test('is read in its units', () => {
    const page = Buffer.alloc(512);
    page.set([0b0110, 0x43, 0x01, 97, 10, 120]);
    page[32] = 3;
    page.writeBigUInt64LE(2n ** 33n, 48);
    [page[128], page[144], page[160]] = [5, 6, 7];
    expect(parseHealth(page)).toEqual({
      warnings: ['the temperature is past a threshold', 'reliability is degraded'],
      temperatureCelsius: 50,
      sparePercent: 97,
      usedPercent: 120,
      bytesRead: 1_536_000,
      bytesWritten: 2 ** 33 * 512_000,
      powerOnHours: 5,
      unsafeShutdowns: 6,
      mediaErrors: 7,
    });
  });

  test('is asked for without clearing an event, and has no temperature without a sensor', async () => {
    const admin = controller(() => {});
    expect((await finish(readHealth(admin))).temperatureCelsius).toBeNull();
    expect(admin.commands).toMatchObject([{ opcode: 2, namespaceId: 0xffffffff, dword10: 0x007f8002 }]);
  });
});

describe('features', () => {
  test('count queues from zero, and grant the lesser of the two kinds', async () => {
    const admin = controller(() => ({ result: 0x0003_0007 }));
    expect(await finish(requestQueues(admin, 16))).toBe(4);
    expect(admin.commands).toEqual([{ opcode: 9, dword10: 7, dword11: 0x000f000f }]);
  });

  test("count coalescing's threshold from zero, and its time in 100 µs", async () => {
    const admin = controller(() => ({ result: 0xffff }));
    await finish(setCoalescing(admin, { threshold: 32, timeoutNs: 200_000 }));
    expect(admin.commands).toEqual([{ opcode: 9, dword10: 8, dword11: 0x021f }]);
    expect(await finish(getCoalescing(admin))).toEqual({ threshold: 256, timeoutNs: 25_500_000 });
  });

  test.each([
    [0, 0],
    [257, 0],
    [1, 15_000],
    [1, 25_600_000],
  ])('refuse a threshold of %d with %d ns, which no drive can hold', (threshold, timeoutNs) => {
    expect(() => encodeCoalescing({ threshold, timeoutNs })).toThrow(
      expect.objectContaining({ code: 'ERR_QPAIR_INVALID' }),
    );
  });
});

test.each([
  [0x4281, 'ERR_QPAIR_NVME_READ_ERROR'],
  [0x0280, 'ERR_QPAIR_NVME_WRITE_FAULT'],
  [0x6080, 'ERR_QPAIR_NVME_OUT_OF_RANGE'],
  [0x02c0, 'ERR_QPAIR_NVME_MEDIA'],
  [0x0302, 'ERR_QPAIR_NVME_PATH'],
  [0x07ff, 'ERR_QPAIR_NVME_STATUS'],
])('status %d is %s, and its text has the number', (status, code) => {
  expect(describeStatus(status)).toMatchObject({ code, cause: expect.stringContaining(`0x${status.toString(16)}`) });
});
