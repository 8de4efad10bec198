import { codeOf, errnoName, errorOf, type Failure, failureOf, QpairError } from '../../base/errors.js';
import { uptimeMs } from '../../base/timers.js';
import type { Admin } from '../../nvme/admin.js';
import { AdminOp, type Command, type Completion } from '../../nvme/command.js';
import {
  type Capabilities,
  Cc,
  Csts,
  disableController,
  enableController,
  Register,
  readCapabilities,
  shutDownController,
} from '../../nvme/controller.js';
import { enableAdvancedRetry, requestQueues } from '../../nvme/features.js';
import { identifyController } from '../../nvme/identify.js';
import { immediately, pause, type Steps } from '../../nvme/steps.js';
import { AdminQueue } from './admin-queue.js';
import { describeErrno, Loss } from './failures.js';
import type { VfioSession } from './native.js';
import { type Quirks, quirksOf } from './pcie/quirks.js';
import { MAX_SILENCE_MS, PcieRegisters } from './pcie/registers.js';
import { SharedSteps } from './shared-steps.js';
import type { VfioTarget } from './target.js';

/** The most I/O queues to ask for. The page of shared state has a word for each. */
const MAX_QUEUES = 1000;
const MIN_ADMIN_TIMEOUT_MS = 30_000;
/** Linux keeps a controller's own estimate of its shutdown within the same bounds. */
const MIN_SHUTDOWN_MS = 5000;
const MAX_SHUTDOWN_MS = 60_000;
/** Some drives miss a CC.EN that is set just after they have cleared CSTS.RDY. */
const DELAY_BEFORE_ENABLE_MS = 0.1;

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
  /** Set once `Quirks.delayAfterOpenMs` has passed. */
  rested: 4,
  /** Set if a disk could write to a volatile cache since the last shutdown. */
  cachedWrites: 5,
  /** How many users without queues keep the controller running. It changes atomically, and needs no lock. */
  holds: 6,
  /** From here, a word for each queue id. */
  queues: 7,
} as const;

/** Thrown into work whose controller was stopped by another thread. The work is then done again. */
const INTERRUPTED = Symbol('interrupted');

/**
 * By controller name, the task of this thread that holds the controller's lock. A blocking caller that needs the lock
 * advances that task itself, because the event loop cannot.
 */
const holders = new Map<string, SharedSteps<unknown>>();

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
  readonly quirks: Quirks;
  /** The controller's own estimate of how long a shutdown takes, once it is known. */
  statedShutdownMs = 0;
  readonly #target: VfioTarget;
  readonly #registers: PcieRegisters;
  readonly #notes: Uint32Array;
  readonly #adminQueue: AdminQueue;
  #epoch = 0;

  static *attach(session: VfioSession, target: VfioTarget): Steps<VfioController> {
    const quirks = quirksOf(session.pciId());
    const notes = new Uint32Array(session.shareAdmin().notes);
    if (notes[SharedWord.rested] === 0) yield* pause(quirks.delayAfterOpenMs ?? 0);
    notes[SharedWord.rested] = 1;
    const stated = yield* readCapabilities(new PcieRegisters(target.pciAddress, session));
    const { maxQueueEntries, timeoutMs, readyTimeoutMs = timeoutMs } = stated;
    return new VfioController(session, target, quirks, {
      ...stated,
      maxQueueEntries: maxQueueEntries === 1 ? (quirks.unstatedQueueEntries ?? 1) : maxQueueEntries,
      // The time for which the controller does not answer is not held against it.
      timeoutMs: timeoutMs + MAX_SILENCE_MS,
      readyTimeoutMs: readyTimeoutMs + MAX_SILENCE_MS,
    });
  }

  private constructor(session: VfioSession, target: VfioTarget, quirks: Quirks, capabilities: Capabilities) {
    const { address, memory, notes } = session.shareAdmin();
    this.name = target.pciAddress;
    this.session = session;
    this.capabilities = capabilities;
    this.quirks = quirks;
    this.#target = target;
    this.#registers = new PcieRegisters(this.name, session);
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

  /** How long a disk that is closing waits for each thing that it asks of the controller. */
  get shutdownMs(): number {
    const { shutdownTimeoutNs } = this.#target;
    if (shutdownTimeoutNs !== undefined) return shutdownTimeoutNs / 1e6;
    return Math.min(Math.max(this.statedShutdownMs, MIN_SHUTDOWN_MS), MAX_SHUTDOWN_MS);
  }

  /** False if the controller may need to be started, which `exclusively` would see to. */
  get settled(): boolean {
    return this.#notes[SharedWord.busy] === 0 && this.#runsIn(this.session.epoch());
  }

  /** Runs `work` on a started controller, with no other thread at work on it. A reset may make it run again. */
  exclusively<T>(work: () => Steps<T>): Steps<T> {
    return this.#locked(() => this.#started(work));
  }

  /** As `exclusively`, but if the controller is not running, it is left so and `work` is not done. */
  ifRunning(work: () => Steps<void>): Steps<void> {
    return this.#locked(() => {
      this.#epoch = this.session.epoch();
      return this.#runsIn(this.#epoch) ? work() : immediately(undefined);
    });
  }

  /** Only inside `exclusively` or `ifRunning`. `address` is what a command without `data` points to. */
  *run(command: Command, data?: Uint8Array, address?: number, timeoutMs = this.#timeoutOf(command)): Steps<Completion> {
    // A controller that does not answer would miss the doorbell.
    yield* this.#registers.read32(Register.csts);
    const deadlineMs = uptimeMs() + timeoutMs;
    this.#adminQueue.send(command, data, address);
    for (;;) {
      const late = uptimeMs() > deadlineMs;
      const status = yield* this.#registers.read32(Register.csts);
      const completion = this.#adminQueue.receive(command, data);
      if (completion !== undefined) return completion;
      if (!this.#judge(status)) throw this.#failure();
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

  /** Gives up a running controller that has failed or is gone. Returns whether it is still in use. */
  checkHealth(): boolean {
    // A controller that is being reset may show any status, and only the thread that resets it can judge that.
    const epoch = this.session.epoch();
    const status = this.#runsIn(epoch) ? this.session.read32(Register.csts) : 0;
    return this.#judge(this.#runsIn(epoch) ? status : 0);
  }

  /** Resets the controller, unless another thread does so first. */
  *reset(): Steps<void> {
    const epoch = this.session.epoch();
    yield* this.exclusively(() => (this.session.epoch() === epoch ? this.#start() : immediately(undefined)));
  }

  /** Keeps `leave` from shutting the controller down, until the function that it returns is called. */
  hold(): () => void {
    Atomics.add(this.#notes, SharedWord.holds, 1);
    return () => Atomics.sub(this.#notes, SharedWord.holds, 1);
  }

  /** Only inside `exclusively`. It makes a failed shutdown an error. */
  noteCachedWrites(): void {
    this.#notes[SharedWord.cachedWrites] = 1;
  }

  /**
   * Shuts the controller down, if no disk uses it any more. If that fails, DMA is cut off. The failure is thrown if
   * writes may be left in the drive's cache, and is otherwise returned. `wasLost` says that the controller had been
   * given up before this disk began to close, which its requests have reported.
   */
  leave(wasLost: boolean): Steps<Failure | undefined> {
    return this.#locked(() => this.#leave(wasLost));
  }

  *#leave(wasLost: boolean): Steps<Failure | undefined> {
    if (this.session.queuePairCount() > 0 || Atomics.load(this.#notes, SharedWord.holds) > 0 || wasLost)
      return undefined;
    const hasCachedWrites = this.#notes[SharedWord.cachedWrites] !== 0;
    this.#notes[SharedWord.cachedWrites] = 0;
    this.#notes[SharedWord.startedEpoch] = 0;
    try {
      if (!this.#judge(0)) throw this.#failure();
      const cc = yield* this.#registers.read32(Register.cc);
      if ((cc & (Cc.enable | Cc.shutdownMask)) === Cc.enable)
        yield* shutDownController(this.#registers, this.shutdownMs);
      return undefined;
    } catch (error) {
      this.session.stop(this.session.epoch());
      const failure = this.#explainShutdown(failureOf(error), hasCachedWrites);
      if (hasCachedWrites) throw errorOf(failure, undefined, { cause: error });
      return failure;
    }
  }

  #explainShutdown({ code, cause }: Failure, hasCachedWrites: boolean): Failure {
    const effect = hasCachedWrites
      ? 'writes that were not flushed may be lost'
      : 'nothing that this process wrote is at risk';
    const waiting = this.quirks.shutsDownLate
      ? "VMware's controller is known for this, so wait less with ?shutdown-timeout="
      : 'wait longer with ?shutdown-timeout=, or reset the drive';
    const remedy = code === 'ERR_QPAIR_TIMEOUT' ? waiting : 'check the drive and the kernel log';
    const cure = hasCachedWrites ? `flush before closing; ${remedy}` : remedy;
    return { code, cause: `${cause}, and was closed without a clean shutdown; ${effect}`, cure };
  }

  #runsIn(epoch: number): boolean {
    return this.#notes[SharedWord.startedEpoch] === epoch;
  }

  #timeoutOf({ opcode }: Command): number {
    return Math.max(this.#target.timeoutNs / 1e6, opcode === AdminOp.abort ? 0 : MIN_ADMIN_TIMEOUT_MS);
  }

  /** Gives the controller up if CSTS or the kernel calls for that. Returns whether it is still in use. */
  #judge(status: number): boolean {
    if (status === Csts.gone || this.session.recalled()) this.session.abandon(Loss.removed);
    else if (status & Csts.fatal) this.session.abandon(Loss.fatal);
    return this.session.failure() === 0;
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
        if (!this.#runsIn(this.#epoch)) yield* this.#start();
        return yield* work();
      } catch (error) {
        if (error !== INTERRUPTED) throw error;
      }
    }
  }

  *#start(): Steps<void> {
    this.#notes[SharedWord.startedEpoch] = 0;
    try {
      const wasFatal = yield* this.#disable();
      try {
        yield* this.#enable(wasFatal);
      } catch (error) {
        // Only clearing CC.EN resets a controller, so one that was found disabled with a fatal status has had no reset.
        if (!wasFatal || codeOf(error) !== 'ERR_QPAIR_NVME_FATAL') throw error;
        yield* this.#enable(yield* this.#disable());
      }
      this.#notes[SharedWord.queueCount] = Math.min(yield* requestQueues(this, MAX_QUEUES), MAX_QUEUES);
      yield* enableAdvancedRetry(this, (yield* identifyController(this)).retryDelaysMs);
      this.#notes[SharedWord.startedEpoch] = this.#epoch;
    } catch (error) {
      if (error !== INTERRUPTED && this.#judge(0)) this.session.abandon(Loss.unresponsive);
      throw error;
    }
  }

  #disable(): Steps<boolean> {
    const waits = { shutdownMs: this.shutdownMs, delayMs: this.quirks.delayAfterDisableMs };
    return disableController(this.#registers, this.capabilities, waits);
  }

  *#enable(wasFatal: boolean): Steps<void> {
    this.#epoch = this.session.renew();
    this.queueNotes.fill(0);
    this.#adminQueue.install();
    yield* pause(DELAY_BEFORE_ENABLE_MS);
    yield* enableController(this.#registers, this.capabilities, wasFatal);
  }

  #failure(): QpairError {
    const errno = this.session.failure();
    const failure = describeErrno(errno) ?? { code: errnoName(errno), cause: 'it has failed', cure: null };
    return errorOf(failure, this.name);
  }
}
