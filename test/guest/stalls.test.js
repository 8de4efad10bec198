// A polled request completes only when someone polls, so nothing that waits for it may keep everyone from polling.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { open } from 'qpair';
import { insisting, MODES, mountNew, withDisk } from './support/disks.js';
import { drive, kernelWorkers, setQueueAttribute, until } from './support/system.js';
import { test } from './support/test.js';
import { watchTimeouts } from './support/timeouts.js';

const EVERY_KERNEL = { everyKernel: true };
const KIB = 1024;
const PATH = '/mnt/data';
/** The file has data up to here, then a hole, and ends 1 KiB after `TAIL`. */
const HOLE = 256 * KIB;
const TAIL = 512 * KIB;
const TAGS = 4;
/** One spins and one sleeps. */
const POLICIES = ['poll', 'pas'];

function makeFile() {
  fs.rmSync(PATH, { force: true });
  const fd = fs.openSync(PATH, 'w');
  fs.writeSync(fd, Buffer.alloc(HOLE, 1));
  fs.writeSync(fd, Buffer.alloc(KIB, 1), 0, KIB, TAIL);
  fs.fsyncSync(fd);
  fs.closeSync(fd);
}

/** How many reads the drive has been sent, whether or not they have completed. */
function readsSent({ block }) {
  const firstNumber = (name) => Number.parseInt(fs.readFileSync(`/sys/block/${basename(block)}/${name}`, 'utf8'), 10);
  return firstNumber('stat') + firstNumber('inflight');
}

/**
 * Returns with a read of the file in flight on the batch, and nobody polling. The read meets a dirty page, so one of
 * the kernel's workers sends it, after the poll that ends its submission.
 */
function leaveRead(small, batch, buffer) {
  fs.writeFileSync(PATH, 'dirty', { flag: 'r+' });
  const before = readsSent(small);
  batch.read(0, buffer, 0);
  batch.wait(0);
  for (const endMs = performance.now() + 60_000; readsSent(small) === before; ) assert.ok(performance.now() < endMs);
}

/** Sends three reads for each of the drive's tags, so that one poll cannot complete them all. */
function sendMoreThanTags(batch, buffer) {
  for (let slot = 0; slot < 3 * TAGS; slot++) batch.read(slot, buffer, 2 * slot * buffer.length);
  batch.wait(0);
}

function finishReads(batch) {
  const count = batch.wait(batch.inFlight);
  for (const slot of batch.completed.subarray(0, count)) assert.ok(batch.result(slot) > 0);
}

/** As [position, length]. */
const WRITES = {
  'a whole block': [4 * KIB, 4 * KIB],
  'part of a block': [512, 512],
  'part of a hole': [HOLE + 512, 512],
  'the last block, past the end': [TAIL, 4 * KIB],
  'a range across the end': [TAIL, 16 * KIB],
  'a range at the end': [TAIL + 16 * KIB, 512],
};

/** Each waits in the kernel for the file's direct reads, on one file system or both. */
const CHANGES = {
  'a blocking append': (disk) => disk.writeSync(disk.allocate(512), disk.info.size),
  'a blocking write to part of a hole': (disk) => disk.writeSync(disk.allocate(512), HOLE + 512),
  'a blocking flush behind a trim': (disk) => Promise.all([disk.trim(HOLE, 4 * KIB), disk.flushSync()]),
  'a truncate': (disk) => disk.truncate(TAIL),
  'a preallocate': (disk) => disk.preallocate(TAIL, 64 * KIB),
  "a stream's partial page": (disk) => pipeline([Buffer.alloc(3000)], disk.createWriteStream({ start: TAIL + 100 })),
};

/** Each waits for its requests in its own way. */
const WRITERS = [{}, { policy: 'poll' }, { engine: 'aio' }, { engine: 'threads' }, { direct: false }];

const NODE_CHANGES = {
  'fs.truncateSync': () => fs.truncateSync(PATH, TAIL),
  'fs.appendFileSync': () => fs.appendFileSync(PATH, 'more'),
  'fs.promises.truncate': () => fs.promises.truncate(PATH, TAIL),
};

async function writeEveryWay(timeouts) {
  for (const policy of POLICIES) {
    makeFile();
    const expected = Buffer.alloc(TAIL + 16 * KIB + 512);
    fs.readFileSync(PATH).copy(expected);
    await withDisk(PATH, { policy, write: true }, async (disk) => {
      assert.equal(disk.info.polling, 'device');
      for (const [name, [position, length]] of Object.entries(WRITES)) {
        await disk.write(disk.allocate(length).fill(name), position);
        expected.fill(name, position, position + length);
        assert.equal(timeouts(), 0, `${policy}, writing ${name}`);
      }
      assert.match(disk.info.warnings.join(), /writes to a file are not polled/);
      assert.equal(disk.stats().engine.unpolledTransfers, Object.keys(WRITES).length);
    });
    assert.ok(fs.readFileSync(PATH).equals(expected));
  }
}

async function changeBesideOwnReads(timeouts) {
  for (const policy of POLICIES) {
    makeFile();
    await withDisk(PATH, { policy, write: true }, async (disk) => {
      const buffer = disk.allocate(16 * KIB);
      for (const [name, change] of Object.entries(CHANGES)) {
        const reads = Array.from({ length: 16 }, (_, index) => disk.read(buffer, index * buffer.length));
        await Promise.all([...reads, change(disk)]);
        assert.equal(timeouts(), 0, `${policy}, with ${name}`);
      }
    });
  }
}

async function changeBesideIdleReader(small, timeouts) {
  makeFile();
  for (const policy of MODES.slice(1)) {
    await withDisk(PATH, { policy }, async (reader) => {
      const [batch, buffer] = [reader.batch(), reader.allocate(4 * KIB)];
      const tryEach = async (changes, disk) => {
        for (const [name, change] of Object.entries(changes)) {
          leaveRead(small, batch, buffer);
          await change(disk);
          finishReads(batch);
          assert.equal(timeouts(), 0, `${name} beside ${policy}, by ${disk?.info.policy} on ${disk?.info.engine}`);
        }
      };
      for (const options of policy === 'poll' ? WRITERS : []) {
        fs.truncateSync(PATH, TAIL + KIB);
        await withDisk(PATH, { ...options, write: true }, (writer) => tryEach(CHANGES, writer));
      }
      await tryEach(NODE_CHANGES);
    });
  }
}

/** Each disk wants more tags than the drive has, and the first ones are left alone with those that they got. */
async function readWithFewTags(timeouts) {
  makeFile();
  const disks = await Promise.all([1, 2, 3, 4].map(() => open(PATH, { policy: 'poll' })));
  try {
    const batches = disks.map((disk) => disk.batch());
    const buffer = disks[0].allocate(4 * KIB);
    for (const batch of batches) sendMoreThanTags(batch, buffer);
    for (const batch of batches) finishReads(batch);
    assert.equal(timeouts(), 0, 'with more reads than tags');
  } finally {
    await Promise.all(disks.map((disk) => disk.close()));
  }
}

/** Lowering the limit does not end the idle workers of earlier tests, which stay for some seconds. */
const idleWorkersEnded = () => until('idle kernel workers to end', () => kernelWorkers().length <= 1);

// Linux 6.1 can panic if several workers send such commands at once.
test('polled commands that find no tag are sent by one kernel worker', EVERY_KERNEL, async ({ after }) => {
  await idleWorkersEnded();
  const small = await drive('small');
  await withDisk(small.generic, { policy: insisting('poll') }, async (holder) => {
    // A disk keeps within the tags that the drive had when it was opened.
    setQueueAttribute(small, 'nr_requests', TAGS, after);
    const [batch, buffer] = [holder.batch(), holder.allocate(512)];
    batch.read(0, buffer, 0);
    finishReads(batch);
    // A ring that is made later must not raise the limit again.
    await withDisk(small.block, { policy: 'poll' }, (other) => other.read(other.allocate(512), 0));
    sendMoreThanTags(batch, buffer);
    await setTimeout(50);
    assert.ok(kernelWorkers().length <= 1, `${kernelWorkers().length} workers`);
    finishReads(batch);
  });
});

for (const node of ['generic', 'block']) {
  test(`a blocking read on the ${node} node gets a tag that another disk holds`, EVERY_KERNEL, async ({ after }) => {
    const small = await drive('small');
    const timeouts = watchTimeouts(small, after);
    await withDisk(small[node], { policy: 'poll' }, (holder) =>
      withDisk(small[node], { policy: 'poll' }, async (other) => {
        setQueueAttribute(small, 'nr_requests', TAGS, after);
        const batch = holder.batch();
        sendMoreThanTags(batch, holder.allocate(512));
        // The kernel's workers send those that found no tag at first.
        await setTimeout(50);
        assert.equal(other.readSync(other.allocate(512), 0), 512);
        finishReads(batch);
      }),
    );
    assert.equal(timeouts(), 0);
  });
}

for (const type of ['ext4', 'xfs']) {
  test(`no write or change to a file on ${type} stalls under a polling policy`, EVERY_KERNEL, async ({ after }) => {
    const small = await drive('small');
    mountNew(small.block, after, type);
    const timeouts = watchTimeouts(small, after);
    await writeEveryWay(timeouts);
    await changeBesideOwnReads(timeouts);
    await changeBesideIdleReader(small, timeouts);
    setQueueAttribute(small, 'nr_requests', TAGS, after);
    await readWithFewTags(timeouts);
  });
}

test('the watchdog sleeps while a disk is idle, and wakes for its next read', async ({ after }) => {
  const small = await drive('small');
  mountNew(small.block, after);
  const timeouts = watchTimeouts(small, after);
  makeFile();
  await withDisk(PATH, { policy: 'poll' }, async (disk) => {
    const task = await until('the watchdog', () =>
      fs
        .readdirSync('/proc/self/task')
        .find((id) => fs.readFileSync(`/proc/self/task/${id}/comm`, 'utf8') === 'qpair-watchdog\n'),
    );
    const sleeps = () =>
      /^voluntary_ctxt_switches:\s*(\d+)/m.exec(fs.readFileSync(`/proc/self/task/${task}/status`, 'utf8'))[1];
    const recent = [];
    await until('the watchdog to stop waking', () => recent.push(sleeps()) > 10 && recent.at(-11) === recent.at(-1));

    const batch = disk.batch();
    leaveRead(small, batch, disk.allocate(4 * KIB));
    fs.truncateSync(PATH, TAIL);
    finishReads(batch);
    assert.equal(timeouts(), 0);
  });
});
