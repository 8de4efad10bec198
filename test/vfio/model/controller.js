// A model of an NVMe controller on PCIe, written from the specification. It shares no constant with the driver.
// It polls its registers at each step(), and lists in `violations` whatever a real controller would have held against
// the host.
import { addon } from '#lib/base/addon.js';
import { TEST_ADDON_FOLDER } from '../../../scripts/addon.js';
import { runAdmin } from './admin.js';
import { runIo } from './io.js';

// Only the tests' build of the add-on has a bus for the model. The add-on loads at first use, so this comes in time.
process.env.QPAIR_PREBUILD ??= TEST_ADDON_FOLDER;

const CAP = 0x00 / 4;
const CC = 0x14 / 4;
const CSTS = 0x1c / 4;
const AQA = 0x24 / 4;
const ASQ = 0x28 / 4;
const ACQ = 0x30 / 4;
const CRTO = 0x68 / 4;
const DOORBELLS = 0x1000 / 4;
const EFAULT = 14;
const CRD = 3 << 11;

const ALL_ONES = 0xffff_ffff;

const DEFAULTS = {
  /** The vendor's id in the high half, and the device's in the low. */
  pciId: 0,
  /** CAP.TO, and CRTO.CRWMT if the controller has that register. Both count 500 ms. */
  timeoutUnits: 120,
  readyTimeoutUnits: undefined,
  /** CC and CSTS as the last owner left them. */
  left: { cc: 0, csts: 0 },
  /** CAP.DSTRD */
  stride: 0,
  queueEntries: 2048,
  /** What CAP says in place of `queueEntries`. */
  statedQueueEntries: undefined,
  queueCount: 16,
  vectors: 17,
  /** MDTS: the transfer limit as a power of two of pages, or 0 for none. */
  mdts: 5,
  deallocate: true,
  writeZeroes: false,
  volatileCache: false,
  /** CRDT1 to CRDT3, in units of 100 ms. A status keeps its CRD only while `advancedRetry` is on. */
  retryDelays: [0, 0, 0],
  /** HMPRE and HMMIN, in pages of 4 KiB. */
  preferredHostPages: 0,
  minimumHostPages: 0,
  namespaces: [{ blockSize: 512, sizeBytes: 16 << 20 }],
  /** With a seed, commands complete in a random order over several steps. */
  seed: undefined,
};

let plugged = 0;

/** An address in a PCI domain that no machine has. */
export function nextAddress() {
  return `${(0xfff00000 + plugged++).toString(16)}:00:00.0`;
}

export class ModelController {
  violations = [];
  /** Such as 'enable', 'abort' and 'shutdown', in order. */
  events = [];
  interrupts = 0;
  /** ACRE of the Host Behavior Support feature. A reset clears it. */
  advancedRetry = false;
  /** What a test may change at any time. The predicates get an I/O command. */
  faults = {
    /** The command stays in flight for as long as this is true. */
    hold: () => false,
    /** A status to fail it with, or 0. */
    status: () => 0,
    /** Sees each command as it completes. */
    observe: () => {},
    /** An admin command for which this is true gets no answer. */
    ignoreAdmin: () => false,
    refuseAborts: false,
    loseInterrupts: false,
    failToStart: false,
    /** While these are true, a start or a shutdown does not end. */
    holdStart: () => false,
    holdShutdown: () => false,
    /** Hears of each of `events` that changes CSTS, just after the change. */
    changed: () => {},
  };
  submissionQueues = new Map();
  completionQueues = new Map();
  /** I/O commands that were fetched and have not completed. */
  pending = [];
  #enabled = false;
  #starting = false;
  /** While the registers read as all ones, what they really hold. */
  #hidden;
  #hiddenUntilMs = 0;
  #random;
  #timer;

  constructor(options = {}, address = nextAddress()) {
    this.options = { ...DEFAULTS, ...options };
    const { stride, queueEntries, queueCount, vectors, namespaces, seed } = this.options;
    const { pciId, timeoutUnits, readyTimeoutUnits, statedQueueEntries, left } = this.options;
    this.address = address;
    this.target = `vfio://${address}/1`;
    this.namespaces = namespaces.map((namespace) => ({ ...namespace, data: Buffer.alloc(namespace.sizeBytes) }));
    this.bus = addon().plugModelDevice(address, 0x1000 + (queueCount + 1) * (8 << stride), vectors, pciId);
    this.registers = new Uint32Array(this.bus.registers);
    // Contiguous queues, and the NVM command set.
    const readyModes = readyTimeoutUnits === undefined ? 0 : 1 << 27;
    const entries = statedQueueEntries ?? queueEntries;
    this.registers.set([(entries - 1) | (1 << 16) | (timeoutUnits << 24), stride | (1 << 5) | readyModes], CAP);
    this.registers[CRTO] = readyTimeoutUnits ?? 0;
    this.registers[CC] = left.cc;
    this.registers[CSTS] = left.csts;
    this.#enabled = (left.cc & 1) !== 0;
    this.#random = seed;
  }

  /** Steps from the event loop, until stop(). */
  start() {
    this.#timer = setInterval(() => this.step(), 1);
    return this;
  }

  stop() {
    clearInterval(this.#timer);
  }

  step() {
    if (this.#hidden !== undefined && !this.#reappear()) return;
    this.#followConfiguration();
    if (this.registers[CSTS] !== 1) return;
    for (const queue of this.submissionQueues.values()) this.#fetch(queue);
    this.#execute();
    for (const queue of this.completionQueues.values()) this.#post(queue);
  }

  /** How often the controller has been started. */
  get enables() {
    return this.events.filter((event) => event === 'enable').length;
  }

  /**
   * Fails the next `times` I/O commands that `matches` accepts. `status` has 15 bits: DNR is 0x4000, More 0x2000 and
   * CRD 0x1800. Returns a list that grows by each such command, whether it fails or not.
   */
  fail(times, status, matches = () => true) {
    const attempts = [];
    this.faults.status = (command) => (matches(command) && attempts.push(command) <= times ? status : 0);
    return attempts;
  }

  reportFatal() {
    this.registers[CSTS] |= 2;
  }

  /** Reads as all ones from now on, as after a surprise removal. */
  remove() {
    this.vanish(Infinity);
  }

  /** Reads as all ones for a while, and loses what is written meanwhile. */
  vanish(durationMs) {
    this.#hidden ??= this.registers.slice(0, DOORBELLS);
    this.#hiddenUntilMs = performance.now() + durationMs;
    this.registers.fill(ALL_ONES, 0, DOORBELLS);
  }

  doorbell(queueId, completion) {
    return DOORBELLS + ((2 * queueId + (completion ? 1 : 0)) << this.options.stride);
  }

  /** Returns false if the transfer was blocked. */
  dma(direction, address, bytes) {
    const errno = this.bus[direction](address, bytes);
    if (errno === EFAULT) this.violations.push(`DMA ${direction} of unmapped memory at 0x${address.toString(16)}`);
    return errno === 0;
  }

  complete(queueId, id, status, result = 0) {
    const queue = this.submissionQueues.get(queueId);
    this.completionQueues.get(queue.completionId).waiting.push({ queue, id, status, result });
  }

  addCompletionQueue(id, address, entries, vector) {
    this.registers[this.doorbell(id, true)] = 0;
    this.completionQueues.set(id, { id, address, entries, vector, tail: 0, phase: 1, waiting: [] });
  }

  addSubmissionQueue(id, address, entries, completionId) {
    this.registers[this.doorbell(id, false)] = 0;
    this.submissionQueues.set(id, { id, address, entries, completionId, head: 0 });
  }

  #reappear() {
    if (performance.now() < this.#hiddenUntilMs) return false;
    const written = this.registers.subarray(0, DOORBELLS).findIndex((value) => value !== ALL_ONES);
    if (written >= 0) this.violations.push(`register ${written * 4} was written while the controller did not answer`);
    this.registers.set(this.#hidden);
    this.#hidden = undefined;
    return true;
  }

  #followConfiguration() {
    const registers = this.registers;
    const cc = Atomics.load(registers, CC);
    if ((cc & 1) !== 0 && !this.#enabled) {
      if (cc !== 0x460001) this.violations.push(`enabled with CC 0x${cc.toString(16)}`);
      const address = (index) => registers[index] + registers[index + 1] * 2 ** 32;
      this.addCompletionQueue(0, address(ACQ), (registers[AQA] >>> 16) + 1, 0);
      this.addSubmissionQueue(0, address(ASQ), (registers[AQA] & 0xfff) + 1, 0);
      this.#starting = true;
      this.#become('enable', registers[CSTS] & 2);
    } else if ((cc & 1) === 0 && this.#enabled) {
      if ((registers[CSTS] & 0xc) === 4) this.events.push('shutdown cut short');
      this.submissionQueues.clear();
      this.completionQueues.clear();
      this.pending = [];
      this.advancedRetry = this.#starting = false;
      this.#become('disable', 0);
    } else if ((cc & 0xc000) !== 0 && registers[CSTS] === 1) {
      this.#become('shutdown', 1 | 4);
    }
    if (this.#hidden !== undefined) return;
    if (this.#starting && !this.faults.holdStart()) {
      // Only a reset clears a fatal status.
      Atomics.or(registers, CSTS, this.faults.failToStart ? 2 : 1);
      this.#starting = false;
    }
    if (registers[CSTS] === (1 | 4) && !this.faults.holdShutdown()) Atomics.store(registers, CSTS, 1 | 8);
  }

  #become(event, status) {
    this.events.push(event);
    this.#enabled = event !== 'disable';
    Atomics.store(this.registers, CSTS, status);
    this.faults.changed(event);
  }

  #readDoorbell(queue, completion) {
    const value = Atomics.load(this.registers, this.doorbell(queue.id, completion));
    if (value >= queue.entries) this.violations.push(`doorbell of queue ${queue.id} set to ${value}`);
    return value % queue.entries;
  }

  #fetch(queue) {
    for (const tail = this.#readDoorbell(queue, false); queue.head !== tail; ) {
      const entry = Buffer.alloc(64);
      if (!this.dma('read', queue.address + queue.head * 64, entry)) return;
      queue.head = (queue.head + 1) % queue.entries;
      const command = decode(entry, queue.id);
      if (entry[1] !== 0 || entry.subarray(8, 24).some(Boolean)) this.violations.push('a reserved field is set');
      if (this.pending.some((other) => other.queueId === queue.id && other.id === command.id)) {
        this.violations.push(`command id ${command.id} is in use`);
      }
      if (queue.id !== 0) this.pending.push(command);
      else if (!this.faults.ignoreAdmin(command)) this.complete(0, command.id, ...runAdmin(this, command));
    }
  }

  #below(limit) {
    this.#random = (Math.imul(this.#random, 1664525) + 1013904223) >>> 0;
    return Math.floor((this.#random / 2 ** 32) * limit);
  }

  #execute() {
    let ready = this.pending.filter((command) => !this.faults.hold(command));
    if (this.#random !== undefined) {
      const rest = ready;
      ready = Array.from({ length: Math.ceil(rest.length / 2) }, () => rest.splice(this.#below(rest.length), 1)[0]);
    }
    const done = new Set(ready);
    this.pending = this.pending.filter((command) => !done.has(command));
    for (const command of ready) {
      const status = this.faults.status(command) || runIo(this, command);
      this.complete(command.queueId, command.id, this.advancedRetry ? status : status & ~CRD);
      this.faults.observe(command);
    }
  }

  #post(queue) {
    let posted = 0;
    const head = this.#readDoorbell(queue, true);
    for (; queue.waiting.length > 0 && (queue.tail + 1) % queue.entries !== head; posted++) {
      const { queue: source, id, status, result } = queue.waiting.shift();
      const address = queue.address + queue.tail * 16;
      // The phase bit goes last.
      this.dma('write', address, Uint32Array.of(result, 0, source.head | (source.id << 16)));
      this.dma('write', address + 12, Uint32Array.of(id | (queue.phase << 16) | (status << 17)));
      queue.tail = (queue.tail + 1) % queue.entries;
      if (queue.tail === 0) queue.phase ^= 1;
    }
    if (posted === 0 || queue.vector === undefined || this.faults.loseInterrupts) return;
    if (queue.id !== 0) this.interrupts++;
    this.bus.interrupt(queue.vector);
  }
}

function decode(entry, queueId) {
  const quad = (offset) => Number(entry.readBigUInt64LE(offset));
  const dword = (index) => entry.readUInt32LE(index * 4);
  return {
    queueId,
    opcode: entry[0],
    id: entry.readUInt16LE(2),
    namespaceId: dword(1),
    prp1: quad(24),
    prp2: quad(32),
    dword10: dword(10),
    dword11: dword(11),
    dword12: dword(12),
    firstBlock: quad(40),
  };
}
