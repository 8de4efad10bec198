// oracle.js DIRECTORY SEED RUNS: gives the same sequences of calls to node:fs and to qpair/fs, and fails at the first
// whose results, errors or files differ. It prints what it compared.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import nodeFs, { lstatSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import qpairFs from 'qpair/fs';
import { sequences } from './steps.js';
import { untilClosed } from './support.js';

const NODE = {
  ...nodeFs.promises,
  createReadStream: nodeFs.createReadStream,
  createWriteStream: nodeFs.createWriteStream,
};
const PATTERN = Buffer.from(Array.from({ length: 1_300_000 }, (_, index) => 32 + ((index * 7 + (index >> 9)) % 251)));
const VIEWS = { Uint8Array, Uint16Array, DataView };
const [directory, seed, runs] = process.argv.slice(2);

const digest = (bytes) => `${bytes.length} ${createHash('sha1').update(bytes).digest('hex')}`;
const unpooled = (text) => Buffer.from(new TextEncoder().encode(text).buffer);

/** A view in the middle of its memory, so that a transfer that strays from it shows. */
function viewOf({ view, size, seed }) {
  const memory = view === 'shared' ? new SharedArrayBuffer(size + 16) : new ArrayBuffer(size + 16);
  new Uint8Array(memory).set(PATTERN.subarray(seed, seed + size + 16));
  if (!(view in VIEWS)) return Buffer.from(memory, 8, size);
  return new VIEWS[view](memory, 8, view === 'Uint16Array' ? size >> 1 : size);
}

/** Turns a step's description of an argument into the argument. `later` gets what to do just after the call. */
function argumentOf(given, later) {
  if (typeof given !== 'object' || given === null || given instanceof Date) return given;
  if (Array.isArray(given)) return given.map((each) => argumentOf(each, later));
  if ('view' in given) return viewOf(given);
  if ('path' in given) return { string: String, Buffer: unpooled, URL: pathToFileURL }[given.as](given.path);
  if ('aborts' in given) {
    const controller = new AbortController();
    if (given.aborts === 'before') controller.abort('the reason');
    if (given.aborts === 'at once') later.push(() => controller.abort('the reason'));
    return controller.signal;
  }
  if (!('chunks' in given)) {
    return Object.fromEntries(Object.entries(given).map(([key, value]) => [key, argumentOf(value, later)]));
  }
  const chunks = argumentOf(given.chunks, later);
  async function* slowly() {
    yield* chunks;
  }
  return given.isAsync ? slowly() : chunks;
}

/** What can be compared of a value. Times, inode numbers and blocks differ between two runs. */
function summary(value) {
  if (typeof value === 'string') return value.length > 100 ? digest(Buffer.from(value, 'utf16le')) : value;
  if (typeof value !== 'object' || value === null) return value;
  const kind = value.constructor?.name;
  if (value instanceof Error) {
    const { name, message, code, errno, syscall, path, cause } = value;
    return {
      type: kind === 'AbortError' ? 'Error' : Object.getPrototypeOf(value).name,
      name,
      message,
      code,
      errno,
      syscall,
      path,
      cause,
    };
  }
  if (ArrayBuffer.isView(value)) return [kind, digest(Buffer.from(value.buffer, value.byteOffset, value.byteLength))];
  if (Array.isArray(value)) return value.map(summary);
  if ('birthtimeMs' in value) {
    const { dev, mode, nlink, uid, gid, rdev, blksize, size } = value;
    return { kind, keys: Object.keys(value), dev, mode, nlink, uid, gid, rdev, blksize, size, isFile: value.isFile() };
  }
  if (kind === 'FileHandle') return { kind, isOpen: value.fd >= 0 };
  return [kind, Object.entries(value).map(([key, each]) => [key, summary(each)])];
}

/** Every byte of the memory behind the arguments, which a read fills and anything else must leave alone. */
function memoryOf(value) {
  if (ArrayBuffer.isView(value)) return digest(new Uint8Array(value.buffer));
  if (Array.isArray(value) || value?.constructor === Object) return Object.values(value).map(memoryOf);
  return undefined;
}

/** Runs a stream to its end, and lists its events. */
async function follow(stream, chunks) {
  const events = [];
  for (const name of ['open', 'ready', 'end', 'finish', 'close']) stream.on(name, () => events.push(name));
  for (const name of ['data', 'error']) stream.on(name, (value) => events.push(value));
  const closed = new Promise((resolve) => stream.on('close', resolve));
  for (const chunk of chunks ?? []) stream.write(chunk);
  stream.end?.call?.(stream);
  await closed;
  return [events, stream.bytesRead, stream.bytesWritten, stream.fd];
}

async function gather(source) {
  const items = [];
  for await (const item of source) items.push(item);
  return items;
}

function perform(fs, handle, name, args) {
  const target = handle ?? fs;
  switch (name) {
    case 'createReadStream':
      return follow(target[name](...args));
    case 'createWriteStream':
      return follow(target[name](...args.slice(0, -1)), args.at(-1));
    case 'readLines': {
      const closed = handle.fd >= 0 && once(handle, 'close');
      return gather(handle.readLines()).finally(() => closed);
    }
    case 'readableWebStream':
      // If Node's stream fails, closing its handle ends the process. So a read finds that out first.
      return handle.read({ length: 1, position: 0 }).then(() => gather(handle[name](...args)));
    case 'byPath':
      // What Node says of a closed handle here depends on its version.
      return handle.fd < 0 ? 'closed' : fs[args[0]](handle, ...args.slice(1));
    default:
      return target[name](...args);
  }
}

async function play(fs, steps) {
  const folder = join(directory, 'play');
  process.chdir(directory);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(join(folder, 'folder'), { recursive: true });
  process.chdir(folder);
  writeFileSync('a', PATTERN.subarray(0, 6000));
  writeFileSync('b', '');
  writeFileSync('large', PATTERN.subarray(0, 700_000));
  symlinkSync('a', 'link');
  symlinkSync('new', 'dangling');
  const handles = [];
  const log = [];
  for (const { handle: number, call } of steps) {
    const handle = handles[number % handles.length];
    if (number !== undefined && handle === undefined) continue;
    // /dev/null belongs to the machine, and root may change its mode and its times.
    if (['chmod', 'utimes'].includes(call[0]) && handle.fd >= 0 && nodeFs.fstatSync(handle.fd).isCharacterDevice())
      continue;
    const later = [];
    const [name, ...args] = argumentOf(call, later);
    const entry = { name: `${handle ? 'handle.' : ''}${name}` };
    try {
      entry.outcome = 'throws';
      const promise = perform(fs, handle, name, args);
      for (const act of later) act();
      entry.outcome = 'rejects';
      const result = await promise;
      entry.outcome = 'resolves';
      entry.value = summary(result);
      if (name === 'open') handles.push(result);
    } catch (error) {
      entry.value = summary(error);
    }
    log.push({ ...entry, memory: memoryOf(args), handles: handles.map(summary) });
  }
  for (const handle of handles) await handle.close();
  await untilClosed(folder, fs === NODE ? 'node:fs' : 'qpair/fs');
  const files = readdirSync('.').map((name) => [
    name,
    lstatSync(name).mode,
    lstatSync(name).isFile() && digest(readFileSync(name)),
  ]);
  return { log, files };
}

const compared = {};
const property = fc.asyncProperty(sequences, async (steps) => {
  const ours = await play(qpairFs, steps);
  const theirs = await play(NODE, steps);
  for (const [index, entry] of theirs.log.entries()) {
    assert.deepStrictEqual(ours.log[index], entry);
    compared[entry.name] = [...new Set([...(compared[entry.name] ?? []), entry.outcome])].sort();
  }
  assert.deepStrictEqual(ours, theirs);
});
const nullChangedAt = () => lstatSync('/dev/null', { bigint: true }).ctimeNs;
const before = nullChangedAt();
await fc.assert(property, { seed: Number(seed), numRuns: Number(runs), includeErrorInReport: true });
assert.equal(nullChangedAt(), before, 'a step changed the mode or the times of /dev/null');
console.log(JSON.stringify({ engine: qpairFs.info.engine, compared }));
