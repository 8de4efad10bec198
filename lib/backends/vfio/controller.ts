import { errnoName, errorOf, QpairError } from '../../base/errors.js';
import { uptimeMs } from '../../base/timers.js';
import type { Admin } from '../../nvme/admin.js';
import { AdminOp, type Command, type Completion } from '../../nvme/command.js';
import {
  type Capabilities,
  Csts,
  disableController,
  enableController,
  Register,
  type Registers,
  readCapabilities,
  shutDownController,
} from '../../nvme/controller.js';
import { requestQueues } from '../../nvme/features.js';
import { immediately, type Steps } from '../../nvme/steps.js';
import { AdminQueue } from './admin-queue.js';
import { describeErrno, Loss } from './failures.js';
import type { VfioSession } from './native.js';
import { SharedSteps } from './shared-steps.js';

/**
 * The most I/O queues to ask for. Each disk takes two queues and one MSI-X vector, and native/vfio/pci_device.cc sets
 * up at most 129 vectors.
 */
const MAX_QUEUES = 258;
const MIN_ADMIN_TIMEOUT_MS = 30_000;

/** Indexes of the 32-bit words in the page of controller state (`notes`) that all threads share. */
const SharedWord = {
  /** The epoch in which the controller was started. In any other, it must be started again. */
  startedEpoch: 0,
  /**
   * Set while the lock is held. A thread that finds it set on taking the lock knows that the last holder was terminated
   * in the middle of its work, and restarts the controller.
   */
  busy: 1,
  queueCount: 2,
  adminCount: 3,
  /** From here, a word for each queue id. */
  queues: 4,
} as const;

/** Thrown into work whose controller was stopped by another thread. The work is then done again. */
const INTERRUPTED = Symbol('interrupted');

/**
 * By controller name, the task of this thread that holds the controller's lock. A blocking caller that needs the lock
 * advances that task itself, because the event loop cannot.
 */
const holders = new Map<string, SharedSteps<unknown>>();

function registersOf(name: string, session: VfioSession): Registers {
  return {
    name,
    read32: (offset) => immediately(session.read32(offset)),
    read64: (offset) => immediately(BigInt(session.read32(offset)) | (BigInt(session.read32(offset + 4)) << 32n)),
    write32: (offset, value) => immediately(session.write32(offset, value >>> 0)),
  };
}

/**
 * One disk's handle for the admin commands, start, reset and shutdown of a controller that it shares with the other
 * disks of the process.
 *
 * No thread owns the controller. Each takes the controller's lock in turn, and first starts the controller if it is not
 * running. An epoch is a generation number that rises whenever the controller loses its queues, so a thread detects a
 * reset by another thread by comparing epochs.
 */
export class VfioController implements Admin {
  readonly name: string;
  readonly session: VfioSession;
  readonly capabilities: Capabilities;
  /** By queue id, which of its two queues exist at the controller (`Built` in queues.ts). A reset clears it. */
  readonly queueNotes: Uint32Array;
  /** How long a shutdown may take, once the controller has said. */
  shutdownMs = 0;
  readonly #timeoutMs: number;
  readonly #notes: Uint32Array;
  readonly #adminQueue: AdminQueue;
  #epoch = 0;

  static *attach(name: string, session: VfioSession, timeoutMs: number): Steps<VfioController> {
    return new VfioController(name, session, yield* readCapabilities(registersOf(name, session)), timeoutMs);
  }

  private constructor(name: string, session: VfioSession, capabilities: Capabilities, timeoutMs: number) {
    const { address, memory, notes } = session.shareAdmin();
    this.name = name;
    this.session = session;
    this.capabilities = capabilities;
    this.#timeoutMs = timeoutMs;
    this.#notes = new Uint32Array(notes);
    this.queueNotes = this.#notes.subarray(SharedWord.queues);
    this.#adminQueue = new AdminQueue(
      session,
      capabilities,
      address,
      memory,
      this.#notes.subarray(SharedWord.adminCount),
    );
  }

  get queueCount(): number {
    return this.#notes[SharedWord.queueCount];
  }

  /** False if the controller may need to be started, which `exclusively` would see to. */
  get settled(): boolean {
    return this.#notes[SharedWord.busy] === 0 && this.#notes[SharedWord.startedEpoch] === this.session.epoch();
  }

  /** Runs `work` on a started controller, with no other thread at work on it. A reset may make it run again. */
  exclusively<T>(work: () => Steps<T>): Steps<T> {
    return this.#locked(() => this.#started(work));
  }

  /** Only inside `exclusively`. `address` is what a command without `data` points to. */
  *run(command: Command, data?: Uint8Array, address?: number): Steps<Completion> {
    const timeoutMs =
      command.opcode === AdminOp.abort ? this.#timeoutMs : Math.max(this.#timeoutMs, MIN_ADMIN_TIMEOUT_MS);
    const deadlineMs = uptimeMs() + timeoutMs;
    this.#adminQueue.send(command, data, address);
    for (;;) {
      const late = uptimeMs() > deadlineMs;
      const completion = this.#adminQueue.receive(command, data);
      if (completion !== undefined) return completion;
      if (!this.checkHealth()) throw this.#failure();
      if (this.session.epoch() !== this.#epoch) throw INTERRUPTED;
      if (late) {
        this.#notes[SharedWord.startedEpoch] = 0;
        const what = `admin command 0x${command.opcode.toString(16)} in ${timeoutMs} ms`;
        throw new QpairError('ERR_QPAIR_TIMEOUT', `${this.name} did not answer ${what}`, {
          cure: 'try again, which resets it',
        });
      }
      yield;
    }
  }

  /** Gives up a controller that has failed or is gone. Returns whether it is still in use. */
  checkHealth(): boolean {
    const status = this.session.read32(Register.csts);
    if (status === Csts.gone || this.session.recalled()) this.session.abandon(Loss.removed);
    else if (status & Csts.fatal) this.session.abandon(Loss.fatal);
    return this.session.failure() === 0;
  }

  /** Resets the controller, unless another thread does so first. */
  *reset(): Steps<void> {
    const epoch = this.session.epoch();
    yield* this.exclusively(() => (this.session.epoch() === epoch ? this.#start() : immediately(undefined)));
  }

  /** Shuts the controller down, if no disk uses it any more. */
  leave(): Steps<void> {
    return this.#locked(() => this.#shutDownIfUnused());
  }

  *#shutDownIfUnused(): Steps<void> {
    if (this.session.queuePairCount() > 0 || this.#notes[SharedWord.startedEpoch] !== this.session.epoch()) return;
    this.#notes[SharedWord.startedEpoch] = 0;
    if (this.checkHealth()) yield* shutDownController(registersOf(this.name, this.session), this.shutdownMs);
  }

  *#locked<T>(work: () => Steps<T>): Steps<T> {
    while (!this.session.tryLock()) {
      // The holder may be on this thread, waiting for an event loop that our caller is blocking.
      holders.get(this.name)?.step();
      yield;
    }
    const task = new SharedSteps(this.#holding(work));
    holders.set(this.name, task);
    return yield* task.join();
  }

  *#holding<T>(work: () => Steps<T>): Steps<T> {
    if (this.#notes[SharedWord.busy] !== 0) this.#notes[SharedWord.startedEpoch] = 0;
    this.#notes[SharedWord.busy] = 1;
    try {
      return yield* work();
    } finally {
      this.#notes[SharedWord.busy] = 0;
      holders.delete(this.name);
      this.session.unlock();
    }
  }

  *#started<T>(work: () => Steps<T>): Steps<T> {
    for (;;) {
      try {
        this.#epoch = this.session.epoch();
        if (this.session.failure() !== 0 && this.session.queuePairCount() > 0) throw this.#failure();
        if (this.#notes[SharedWord.startedEpoch] !== this.#epoch) yield* this.#start();
        return yield* work();
      } catch (error) {
        if (error !== INTERRUPTED) throw error;
      }
    }
  }

  *#start(): Steps<void> {
    const registers = registersOf(this.name, this.session);
    this.#notes[SharedWord.startedEpoch] = 0;
    try {
      yield* disableController(registers, this.capabilities);
      this.#epoch = this.session.renew();
      this.queueNotes.fill(0);
      this.#adminQueue.install();
      yield* enableController(registers, this.capabilities);
      this.#notes[SharedWord.queueCount] = Math.min(yield* requestQueues(this, MAX_QUEUES), MAX_QUEUES);
      this.#notes[SharedWord.startedEpoch] = this.#epoch;
    } catch (error) {
      if (error !== INTERRUPTED && this.checkHealth()) this.session.abandon(Loss.unresponsive);
      throw error;
    }
  }

  #failure(): QpairError {
    const errno = this.session.failure();
    const failure = describeErrno(errno) ?? { code: errnoName(errno), cause: 'it has failed', cure: null };
    return errorOf(failure, this.name);
  }
}
