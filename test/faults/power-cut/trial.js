// One power cut under load. QPAIR_POWER_CUTS=N repeats each test's cuts with N seeds.
import fs from 'node:fs';
import { QpairError } from 'qpair';
import { Dice } from '../../soak/dice.js';
import { Ledger } from './ledger.js';

const WRITERS = 3;
const RANGE_BYTES = 128 << 10;
const STEPS = 6;
export const SPAN_BYTES = WRITERS * RANGE_BYTES;

/** The dice of each cut of a test. They follow from its name, so a test that runs alone makes the same choices. */
export function* cutsOf(name, count = 1) {
  const stream = [...name].reduce((hash, letter) => (Math.imul(hash, 31) + letter.charCodeAt(0)) >>> 1, 0);
  for (let seed = 1; seed <= count * Number(process.env.QPAIR_POWER_CUTS ?? 1); seed++) yield new Dice(seed, stream);
}

/** Sets the power to fail within `requests` more requests, with none, some or most of the cache reaching the medium. */
export function scheduleCut(device, dice, requests) {
  device.cutPower({ afterRequests: dice.below(requests), keep: dice.pick([0, 0, 0.3, 0.8]), seed: dice.below(1e9) });
}

/** Waits for work that may end in an I/O error, but only once the power has failed. */
export function unlessCut(device, work) {
  return work.catch((error) => {
    if (device.state().powered || !(error instanceof QpairError)) throw error;
  });
}

/** Waits for writers that stop at their first error. If the cut has not come by then, it comes now. */
export async function untilCut(device, writers) {
  const results = await Promise.allSettled(writers.map((writer) => unlessCut(device, writer)));
  if (device.state().powered) device.cutPower();
  for (const { status, reason } of results) if (status === 'rejected') throw reason;
}

/** The span as node:fs reads it. What lies past the end of a file counts as zeroes. */
function imageOf(path) {
  const image = Buffer.alloc(SPAN_BYTES);
  if (!fs.existsSync(path)) return image;
  const fd = fs.openSync(path, 'r');
  fs.readSync(fd, image, 0, SPAN_BYTES, 0);
  fs.closeSync(fd);
  return image;
}

/** Puts bytes other than zero on the medium, so that zeroes which are lost can be told from those which are not. */
function fillSpan(path) {
  const fd = fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_CREAT);
  fs.writeSync(fd, Buffer.alloc(SPAN_BYTES, 'filled'), 0, SPAN_BYTES, 0);
  fs.fsyncSync(fd);
  fs.closeSync(fd);
}

function randomParts(disk, dice, ledger, { unaligned, scattered, zeroes }) {
  const unit = unaligned || (zeroes && disk.info.resizable) || !disk.info.direct ? 1 : disk.info.blockSize;
  const units = (bytes) => dice.below(bytes / unit) * unit;
  let position = ledger.position + units(RANGE_BYTES / 2);
  return Array.from({ length: 1 + dice.below(3) }, () => {
    const length = unit + units(16 << 10);
    const buffer = dice.fill(dice.oneIn(3) ? Buffer.alloc(length) : disk.allocate(length));
    if (zeroes) buffer.fill(0);
    if (scattered && dice.oneIn(2)) position += unit + units(4096);
    position += length;
    return { buffer, position: position - length };
  });
}

/**
 * Writes to `path` by one method until the power fails, restarts the device, and lists the acknowledged bytes that it
 * has lost. `connect()` gives `{ disk, close }`. A trial has a single method, since a flush by another would hide a
 * missing one.
 */
export async function lossesAfterCut({ device, path, connect, method, dice, sync = true }) {
  if (method.zeroes) fillSpan(path);
  const before = imageOf(path);
  const ledgers = Array.from({ length: WRITERS }, (_, index) => index * RANGE_BYTES).map(
    (position) => new Ledger(position, before.subarray(position, position + RANGE_BYTES)),
  );
  const { disk, close } = await connect();
  const write = async (ledger, dice, steps) => {
    for (let step = 0; step < steps; step++) {
      const parts = randomParts(disk, dice, ledger, method);
      for (const { buffer, position } of parts) ledger.sent(position, buffer);
      await method.write(disk, parts, sync);
      ledger.acknowledged();
    }
  };
  try {
    // Every trial has something to lose, however early its cut.
    await write(ledgers[0], dice.fork(), 1);
    // A control loses all of the cache, so that chance cannot save its data.
    if (sync) scheduleCut(device, dice, 40);
    await untilCut(
      device,
      ledgers.map((ledger) => write(ledger, dice.fork(), STEPS)),
    );
  } finally {
    await unlessCut(device, close());
    await device.restart();
  }
  const after = imageOf(path);
  return ledgers.flatMap((ledger) => ledger.loss(after) ?? []);
}
