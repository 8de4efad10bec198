// A program that does real I/O through an installed qpair, and checks it against node:fs. It prints what it ran on.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';
import { open, serve } from 'qpair';
import fs from 'qpair/fs';

const FILE = 'exercise.bin';
const BLOCK_BYTES = 65_536;
const BLOCKS = 16;
/** qemu-user's statx zeroes a file's alignment for direct I/O, which says that the file has none. */
const direct = process.arch !== 'arm64';

async function writeAndReadBack(disk) {
  const bytes = randomBytes(BLOCKS * BLOCK_BYTES);
  const positions = Array.from({ length: BLOCKS }, (_, block) => block * BLOCK_BYTES);
  await Promise.all(positions.map((at) => disk.write(bytes.subarray(at, at + BLOCK_BYTES), at)));
  await disk.flush();
  assert.ok(readFileSync(FILE).equals(bytes), 'the file has what was written');
  const buffer = disk.allocate(bytes.length);
  assert.equal(await disk.read(buffer, 0), bytes.length);
  assert.ok(buffer.equals(bytes), 'a read gives what the file has');
}

/** The engines that this kernel, or the emulator, has. */
async function tryEngines() {
  const engines = [];
  for (const engine of ['io_uring', 'aio', 'threads']) {
    const disk = await open(FILE, { write: true, direct, engine }).catch((error) => {
      if (error.code !== 'ERR_QPAIR_UNSUPPORTED') throw error;
    });
    if (disk === undefined) continue;
    await writeAndReadBack(disk);
    await disk.close();
    engines.push(engine);
  }
  return engines;
}

/** The add-on reports these by C++ exceptions, which need its own unwinder to work. */
async function provokeErrors(addonPath) {
  await assert.rejects(open('no/such/file'), { code: 'ENOENT' });
  const addon = { exports: {} };
  process.dlopen(addon, addonPath);
  assert.throws(() => addon.exports.openNull('deep'), /expected a number/);
  // This is the check value of CRC-32C, for which each processor has its own instruction.
  assert.equal(addon.exports.crc32c(Buffer.from('123456789'), 0, 9) >>> 0, 0xe3069283);
}

/** qpair/fs makes system calls of its own, whose numbers and structures differ between processors. */
async function useFs() {
  const bytes = randomBytes(6000);
  await fs.writeFile('whole.bin', bytes.subarray(0, 1000));
  await fs.appendFile('whole.bin', bytes.subarray(1000));
  assert.ok(readFileSync('whole.bin').equals(bytes));
  assert.ok(bytes.equals(await fs.readFile('whole.bin')));
  const handle = await fs.open('whole.bin');
  assert.deepEqual({ ...(await handle.stat()) }, { ...statSync('whole.bin') });
  await handle.close();
}

async function crossLoopback() {
  const disk = await open(FILE, { write: true, direct });
  const server = await serve(disk, { port: 0, write: true });
  const remote = await open(server.info.target, { write: true });
  await writeAndReadBack(remote);
  for (const each of [remote, server, disk]) await each.close();
}

async function terminateBusyWorker() {
  const worker = new Worker(new URL(import.meta.url));
  await once(worker, 'message');
  await worker.terminate();
}

async function readForEver() {
  const disk = await open(FILE, { direct });
  for (let round = 0; ; round++) {
    await Promise.all(Array.from({ length: BLOCKS }, () => disk.read(disk.allocate(BLOCK_BYTES), 0)));
    if (round === 0) parentPort.postMessage('reading');
  }
}

if (isMainThread) {
  writeFileSync(FILE, Buffer.alloc(BLOCKS * BLOCK_BYTES));
  const engines = await tryEngines();
  const { header, sharedObjects } = process.report.getReport();
  const addonPath = sharedObjects.find((path) => path.endsWith('.node'));
  await provokeErrors(addonPath);
  await useFs();
  // A connection has timeouts, which a test at idle priority could miss.
  if (process.argv.includes('--loopback')) await crossLoopback();
  await terminateBusyWorker();
  const addon = addonPath.slice(addonPath.lastIndexOf('prebuilds/'));
  console.log(JSON.stringify({ addon, engines, glibc: header.glibcVersionRuntime }));
} else {
  await readForEver();
}
