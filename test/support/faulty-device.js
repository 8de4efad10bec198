// A real block device, or a plain file, that misbehaves on command. The file is served over FUSE by another process,
// and the device is a loop device over that file.
//
//   const device = await faultyDevice(context, { kind: 'ext4' });  // In vitest: it skips, and cleans up, by itself.
//   const device = await createFaultyDevice({ kind: 'raw' });      // Elsewhere: ask missingCapability(kind) first.
//   const disk = await open(device.target, { write: true });
//   device.fail({ ops: ['write'] });
//
// `kind` is 'raw', 'ext4', 'xfs' or 'fuse'. `target` is the block device, an empty file on the file system (whose root
// is `folder`), or the FUSE file, which has no page cache. `path` is the block device under any kind but 'fuse'.
// `twins` are eight more FUSE files with the same bytes, each an inode of its own, since the kernel has one fsync of a
// FUSE file or one flush of a block device in flight at a time.
// The commands are synchronous, and act on requests as the device sees them: 'read', 'write', 'flush' and 'trim'.
// A durable write reaches it as a write and a flush. Another thread or process can use `new Controls(device.control)`.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync, readSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { dismantleAbandoned, FOLDER_PREFIX, forgetErrors, TOOL_ENV, TWIN_NAMES, tool } from './faulty/host.js';

const ALL_OPS = ['read', 'write', 'flush', 'trim'];
const NO_LIMIT = Number.MAX_SAFE_INTEGER;
// A test that fails or blocks during a pause cannot resume, and nothing can kill a process that waits for a device.
const LONGEST_PAUSE_MS = 30_000;
const CAP_SYS_ADMIN = 1n << 21n;
// mkfs.xfs refuses less than 300 MiB. Only what is written takes memory.
const DEFAULT_BYTES = { fuse: 0, raw: 64 << 20, ext4: 64 << 20, xfs: 320 << 20 };
const MKFS_FLAGS = {
  ext4: ['-q', '-b4096', '-m0', '-Enodiscard,lazy_itable_init=0,lazy_journal_init=0'],
  xfs: ['-q', '-K'],
};

/** A command replaces the last one of its name, and lasts until heal(). */
export class Controls {
  constructor(control) {
    this.control = control;
  }

  /** Each request takes `ms` longer. */
  slow(ms, { ops = ALL_OPS } = {}) {
    this.send('slow', { ms, ops });
  }

  /**
   * Holds requests until resume(), or for `atMostMs`. They meet the faults that are set when they go on. `ops` may also
   * name 'metadata': each lookup, stat, open and close of a FUSE file.
   */
  pause({ ops = ALL_OPS, atMostMs = LONGEST_PAUSE_MS } = {}) {
    this.send('pause', { ops, atMostMs });
  }

  /** Lets go of the requests that are held now, and stays paused. */
  step() {
    this.send('step');
  }

  resume() {
    this.send('resume');
  }

  /** Fails the next `times` requests that touch the bytes from `start` up to `end`. They change nothing. */
  fail({ ops = ['write'], code = 'EIO', times = NO_LIMIT, start = 0, end = NO_LIMIT } = {}) {
    this.send('fail', { ops, code, times, start, end });
  }

  /** A request moves at most `bytes`. This is for the 'fuse' kind, since a block device has no short transfers. */
  shorten(bytes, { ops = ['read', 'write'] } = {}) {
    this.send('shorten', { bytes, ops });
  }

  /** Ends every fault, except a power cut that has happened. */
  heal() {
    this.send('heal');
  }

  /**
   * Cuts the power after `afterRequests` more writes, trims and flushes, and then fails everything until restart().
   * What was flushed survives. So does a share `keep` of the other writes, chosen by `seed`, and some of them are torn.
   */
  cutPower({ afterRequests = 0, keep = 0, seed = 1 } = {}) {
    this.send('cutPower', { afterRequests, keep, seed });
  }

  /** `{ read, write, flush, trim, failed, held, paused, powered }`. The counts are of requests done, failed and now held. */
  state() {
    // Each read gives the state of its own moment, so a second one could add the end of a longer text.
    const fd = openSync(this.control, 'r');
    try {
      const text = Buffer.alloc(4096);
      return JSON.parse(text.toString('utf8', 0, readSync(fd, text)));
    } finally {
      closeSync(fd);
    }
  }

  /** Resolves once state() meets a condition, such as `({ held }) => held > 0`. */
  async until(condition) {
    const deadline = performance.now() + 20_000;
    while (!condition(this.state())) {
      if (performance.now() > deadline) throw new Error(`not ${condition}, with ${JSON.stringify(this.state())}`);
      await sleep(2);
    }
  }

  send(...command) {
    writeFileSync(this.control, JSON.stringify(command), { flag: 'r+' });
  }
}

class FaultyDevice extends Controls {
  #home;
  #keeper;

  constructor(kind, keeper) {
    const home = FOLDER_PREFIX + keeper.pid;
    super(`${home}/fuse/control`);
    this.#home = home;
    this.#keeper = keeper;
    this.kind = kind;
    this.target = `${home}/fuse/data`;
    this.twins = TWIN_NAMES.map((name) => `${home}/fuse/${name}`);
  }

  attach(blockSize) {
    // With direct I/O the loop driver has many requests in flight, so that one that is paused holds up no other.
    this.path = tool('losetup', '--find', '--show', '--direct-io=on', `--sector-size=${blockSize}`, this.target);
    this.target = this.path;
    forgetErrors(this.path);
  }

  format() {
    this.folder = `${this.#home}/mount`;
    this.target = `${this.folder}/data`;
    mkdirSync(this.folder);
    tool(`mkfs.${this.kind}`, ...MKFS_FLAGS[this.kind], this.path);
    tool('mount', '-t', this.kind, this.path, this.folder);
    writeFileSync(this.target, '');
    tool('sync', this.target, this.folder);
  }

  /** Does what a reboot does: drops the kernel's caches, restores the power and mounts again. Close all files first. */
  async restart() {
    this.heal();
    if (this.folder) await this.#unmount();
    if (this.path) {
      forgetErrors(this.path);
      tool('blockdev', '--flushbufs', this.path);
    }
    this.send('restorePower');
    if (this.folder) tool('mount', '-t', this.kind, this.path, this.folder);
  }

  /** Removes the device. That also happens when this process ends, even by SIGKILL. */
  async remove() {
    const keeper = this.#keeper;
    if (keeper.exitCode !== null || keeper.signalCode !== null) return;
    keeper.ref();
    const ended = once(keeper, 'exit');
    try {
      this.send('stop');
    } catch {
      // The server has ended already, and the rest follows from that.
    }
    await ended;
  }

  /** The kernel lets go of a ring's files a little after the ring is closed. */
  async #unmount() {
    for (let triesLeft = 200; ; triesLeft--) {
      try {
        return tool('umount', this.folder);
      } catch (error) {
        if (triesLeft === 0) throw error;
        await sleep(25);
      }
    }
  }
}

function canOpen(path) {
  try {
    closeSync(openSync(path, 'r+'));
    return true;
  } catch {
    return false;
  }
}

/** What this machine lacks for a device of this kind, as a reason to skip, or undefined. */
export function missingCapability(kind = 'raw') {
  const capabilities = BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`);
  if (!(capabilities & CAP_SYS_ADMIN)) return 'needs CAP_SYS_ADMIN, to mount';
  if (!canOpen('/dev/fuse')) return 'needs /dev/fuse';
  if (kind === 'fuse') return undefined;
  if (!canOpen('/dev/loop-control')) return 'needs permission to make loop devices';
  const run = (command, ...args) => spawnSync(command, args, { env: TOOL_ENV });
  if (run('losetup', '-V').error) return 'needs losetup';
  if (kind === 'raw') return undefined;
  if (run(`mkfs.${kind}`, '-V').error) return `needs mkfs.${kind}`;
  const known = readFileSync('/proc/filesystems', 'utf8').includes(`\t${kind}\n`);
  return known || run('modprobe', kind).status === 0 ? undefined : `needs a kernel with ${kind}`;
}

/**
 * Starts a shell that runs the server and then the clean-up. It has a session of its own, so that a signal to the
 * test's process group leaves it to do that.
 */
async function startKeeper(sizeBytes, blockSize) {
  // The shell would report the server's end on its standard error, and die of SIGPIPE if the test has gone.
  const script = `exec 3>&2 2>/dev/null
    (exec "$0" "$1/server.js" "$2$$" "$3" "$4" "$5" 2>&3)
    exec "$0" "$1/dismantle.js" "$2$$"`;
  const scripts = fileURLToPath(new URL('faulty', import.meta.url));
  const args = [process.execPath, scripts, FOLDER_PREFIX, process.pid, sizeBytes, blockSize].map(String);
  const keeper = spawn('sh', ['-c', script, ...args], { detached: true, env: TOOL_ENV, cwd: '/' });
  keeper.stderr.on('data', (text) => process.stderr.write(text));
  await new Promise((resolve, reject) => {
    keeper.stdout.once('data', resolve);
    keeper.on('error', reject).on('close', () => reject(new Error('the FUSE server did not start')));
  });
  for (const handle of [keeper, ...keeper.stdio]) handle.unref();
  return keeper;
}

/** Makes a device that starts as zeroes. The caller calls remove(). */
export async function createFaultyDevice({ kind = 'raw', sizeBytes = DEFAULT_BYTES[kind], blockSize = 512 } = {}) {
  if (!Object.hasOwn(DEFAULT_BYTES, kind)) throw new Error(`there is no faulty device of the kind ${kind}`);
  dismantleAbandoned();
  const device = new FaultyDevice(kind, await startKeeper(sizeBytes, blockSize));
  try {
    if (kind !== 'fuse') device.attach(blockSize);
    if (kind in MKFS_FLAGS) device.format();
    return device;
  } catch (error) {
    await device.remove();
    throw error;
  }
}

/** A device that is removed when the vitest test of this context ends. The test skips if it cannot have one. */
export async function faultyDevice({ skip, onTestFinished }, options = {}) {
  const missing = missingCapability(options.kind);
  if (missing) skip(missing);
  const device = await createFaultyDevice(options);
  onTestFinished(() => device.remove());
  return device;
}

/** The same for all the tests of a vitest suite, which is quicker. It returns a function of a test's context. */
export function sharedFaultyDevice(afterAll, options = {}) {
  let made;
  afterAll(async () => (await made)?.remove());
  return ({ skip }) => {
    const missing = made === undefined && missingCapability(options.kind);
    if (missing) skip(missing);
    made ??= createFaultyDevice(options);
    return made;
  };
}
