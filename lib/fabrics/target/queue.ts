import { codeOf } from '../../base/errors.js';
import type { Clock } from '../../base/request.js';
import { IoOp } from '../../nvme/command.js';
import { DO_NOT_RETRY, Status } from '../../nvme/status.js';
import { Fifo } from '../fifo.js';
import { Cargo, WHOLE_LOAD } from '../freights.js';
import type { Link } from '../link.js';
import { Fault, Pdu, ProtocolError, Transfer } from '../pdu.js';
import { TargetCommand } from './command.js';
import { PATH_BUDGET_BYTES } from './limits.js';
import type { Responder } from './responder.js';
import { footprint, type ServedNamespace, statusFor } from './store.js';

/** A deeper load comes in several sends as it is, and the target only loses by splitting its answers further. */
const MAX_SPLIT_LOAD = 12;
const PEAK_SAMPLES = 64;

/** The highest of the last 64 to 128 samples. The target sees only a part of a host's load at a time. */
class RecentPeak {
  #current = 0;
  #previous = 0;
  #samples = 0;

  note(sample: number): number {
    if (++this.#samples === PEAK_SAMPLES) {
      this.#previous = this.#current;
      this.#current = 0;
      this.#samples = 0;
    }
    if (sample > this.#current) this.#current = sample;
    return Math.max(this.#current, this.#previous);
  }
}

/**
 * The commands of one direction: reads, or all the others. Each direction has its own memory budget, so that neither
 * waits for the other's buffers.
 */
class DirectionState {
  readonly awaitingMemory = new Fifo<TargetCommand>();
  readonly finished = new Fifo<TargetCommand>();
  heldBytes = 0;
  /** How many of these commands are in flight on the disk. */
  running = 0;
}

/**
 * The target's end of one I/O connection. It receives commands, runs them on the disk, and responds to each once the
 * disk has completed it.
 *
 * A read waits for room in its memory budget before it runs. A write whose data came in its capsule needs no budget.
 * Any other write waits for room, asks for its data with an R2T, and runs when all of the data has arrived. Writes and
 * trims also wait while the namespace's `OrphanFence` is raised. Finished commands queue until `transmit` sends them.
 */
export class TargetQueue {
  readonly #link: Link;
  readonly #responder: Responder;
  readonly #store: ServedNamespace;
  readonly #onFinished: () => void;
  readonly #reads = new DirectionState();
  readonly #writes = new DirectionState();
  /** The writes whose data has been asked for, by tag, oldest first. */
  readonly #receiving = new Map<number, TargetCommand>();
  /** The writes and trims that wait at the store's fence. */
  readonly #deferred: TargetCommand[] = [];
  /** The reads that have been answered, and whose buffers a freight has yet to send. Oldest first. */
  readonly #lent = new Fifo<TargetCommand>();
  /** How many writes and trims are in flight on the disk. */
  #changing = 0;
  readonly #peak = new RecentPeak();
  #tag = 0;
  #outstanding = 0;
  #onStopped: (() => void) | undefined;

  /** `onFinished` asks for a call of `transmit`. */
  constructor(link: Link, responder: Responder, store: ServedNamespace, onFinished: () => void) {
    this.#link = link;
    this.#responder = responder;
    this.#store = store;
    this.#onFinished = onFinished;
  }

  /** True if every command has had its answer sent. */
  get idle(): boolean {
    return this.#outstanding === 0 && this.#link.writer.freights.waiting === 0;
  }

  /** When the oldest R2T whose data has not all arrived was sent; Infinity if there is none. */
  get oldestR2tNs(): number {
    return this.#receiving.values().next().value?.askedNs ?? Infinity;
  }

  /** Takes the command that the reader holds. */
  onCommand(): void {
    const reader = this.#link.reader;
    if (++this.#outstanding > this.#responder.entries) {
      throw new ProtocolError(Fault.sequence, `more commands than its queue's ${this.#responder.entries} entries`);
    }
    this.#responder.consume();
    const command = new TargetCommand(reader, this.#store);
    const path = this.#pathOf(command);
    if (command.status !== Status.success) {
      path.finished.push(command);
    } else if (command.length === 0) {
      this.#run(command);
    } else if (reader.dataLength === 0) {
      path.awaitingMemory.push(command);
      if (path === this.#reads) this.#startReads();
    } else if (this.#giveBuffer(command)) {
      // In-capsule data is not charged to the budget, because it has already arrived and cannot be made to wait. The
      // queue's depth bounds the memory that it takes.
      reader.bytes.copy(command.data, 0, reader.dataStart, reader.dataStart + command.length);
      this.#run(command);
    }
  }

  /** Takes the H2CData that the reader holds. */
  onData(): void {
    const reader = this.#link.reader;
    const tag = reader.uint16(Transfer.tag);
    const command = this.#receiving.get(tag);
    if (command === undefined || command.id !== reader.uint16(Transfer.commandId)) {
      throw new ProtocolError(Fault.sequence, 'data that no R2T asked for');
    }
    const offset = reader.uint32(Transfer.offset);
    const length = reader.uint32(Transfer.length);
    if (
      offset !== command.receivedBytes ||
      length !== reader.dataLength ||
      length === 0 ||
      length > command.length - offset
    ) {
      throw new ProtocolError(Fault.range, `${length} bytes at offset ${offset} of a ${command.length}-byte write`);
    }
    command.receivedBytes += reader.bytes.copy(command.data, offset, reader.dataStart, reader.dataStart + length);
    if (command.receivedBytes < command.length) return;
    this.#receiving.delete(tag);
    this.#run(command);
  }

  /**
   * Loads R2Ts and answers while the socket keeps up, and lets the freights that are due leave.
   * `isCrowded` says that the target has other hosts to serve, and so no time to spare for small sends.
   */
  transmit(clock: Clock, isCrowded: boolean): void {
    const link = this.#link;
    const writes = this.#writes;
    const reads = this.#reads;
    const load = this.#peak.note(this.#outstanding);
    link.writer.freights.noteLoad(isCrowded || load > MAX_SPLIT_LOAD ? WHOLE_LOAD : load);
    do {
      while (!link.blocked) {
        if (this.#hasBudget(writes)) this.#sendR2t(writes.awaitingMemory.shift(), clock);
        else if (writes.finished.length > 0) this.#answer(writes.finished.shift());
        else if (reads.finished.length > 0) this.#answer(reads.finished.shift());
        else break;
      }
      link.writer.freights.settle(clock, writes.running > 0, reads.running > 0);
      // A read that starts here fails at once if it can get no buffer.
      this.#takeBackLoans();
    } while (reads.finished.length > 0 && !link.blocked);
  }

  /** Forgets what has not reached the disk. Resolves when the disk has finished the rest. */
  stop(): Promise<void> {
    for (const command of [...this.#receiving.values(), ...this.#deferred.splice(0)]) this.#free(command);
    this.#receiving.clear();
    while (this.#lent.length > 0) this.#free(this.#lent.shift());
    this.#store.fence.cancel(this.#runDeferred);
    this.#store.fence.orphan(this.#changing);
    return new Promise((resolve) => {
      this.#onStopped = resolve;
      this.#discardFinished();
    });
  }

  #pathOf(command: TargetCommand): DirectionState {
    return command.opcode === IoOp.read ? this.#reads : this.#writes;
  }

  #hasBudget(path: DirectionState): boolean {
    return (
      path.awaitingMemory.length > 0 &&
      path.heldBytes + footprint(path.awaitingMemory.peek().length) <= PATH_BUDGET_BYTES
    );
  }

  /** Gives a command its buffer. If none can be allocated, it fails the command and returns false. */
  #giveBuffer(command: TargetCommand): boolean {
    try {
      const buffer = this.#store.take(command.length);
      command.buffer = buffer;
      command.data = buffer.length === command.length ? buffer : buffer.subarray(0, command.length);
      return true;
    } catch {
      command.status = Status.internalError;
      this.#pathOf(command).finished.push(command);
      return false;
    }
  }

  #charge(command: TargetCommand): boolean {
    command.budgetBytes = footprint(command.length);
    this.#pathOf(command).heldBytes += command.budgetBytes;
    return this.#giveBuffer(command);
  }

  #free(command: TargetCommand): void {
    this.#pathOf(command).heldBytes -= command.budgetBytes;
    if (command.buffer !== undefined) this.#store.give(command.buffer);
  }

  #startReads(): void {
    while (this.#hasBudget(this.#reads)) {
      const command = this.#reads.awaitingMemory.shift();
      if (this.#charge(command)) this.#run(command);
    }
  }

  #sendR2t(command: TargetCommand, clock: Clock): void {
    if (!this.#charge(command)) return;
    do this.#tag = (this.#tag + 1) & 0xffff;
    while (this.#receiving.has(this.#tag));
    this.#receiving.set(this.#tag, command);
    command.askedNs = clock.nowNs;
    const writer = this.#link.writer;
    writer.begin(Cargo.r2t, Pdu.readyToTransfer);
    writer.uint16(Transfer.commandId, command.id);
    writer.uint16(Transfer.tag, this.#tag);
    writer.uint32(Transfer.length, command.length);
    writer.finish(command.mark);
  }

  readonly #runDeferred = (): void => {
    for (const command of this.#deferred.splice(0)) this.#run(command);
  };

  #run(command: TargetCommand): void {
    const { fence } = this.#store;
    if (command.changesData && fence.raised) {
      this.#deferred.push(command);
      fence.wait(this.#runDeferred);
      return;
    }
    if (command.changesData) this.#changing++;
    this.#pathOf(command).running++;
    this.#attempt(command);
  }

  #attempt(command: TargetCommand): void {
    const failed = (error: unknown) => {
      if (codeOf(error) !== 'ERR_QPAIR_BUSY') this.#finish(command, statusFor(error, command.fault));
      else this.#store.disk.ready().then(() => this.#attempt(command), failed);
    };
    // A short read means that the file has shrunk, and leaves another host's data in the rest of the buffer.
    const done = (bytes: number) =>
      this.#finish(command, bytes === command.length ? command.status : command.fault | DO_NOT_RETRY);
    try {
      command.run(this.#store).then(done, failed);
    } catch (error) {
      failed(error);
    }
  }

  #finish(command: TargetCommand, status: number): void {
    const path = this.#pathOf(command);
    command.status = status;
    this.#store.counts.record(command.opcode, command.length, status);
    path.running--;
    path.finished.push(command);
    if (command.changesData) this.#changing--;
    if (this.#onStopped === undefined) {
      this.#onFinished();
      return;
    }
    if (command.changesData) this.#store.fence.finishOrphan();
    this.#discardFinished();
  }

  #discardFinished(): void {
    for (const { finished } of [this.#reads, this.#writes]) while (finished.length > 0) this.#free(finished.shift());
    if (this.#reads.running + this.#writes.running === 0) this.#onStopped?.();
  }

  #answer(command: TargetCommand): void {
    const hasData = command.opcode === IoOp.read && command.status === Status.success;
    if (!hasData) this.#responder.respond(command.id, command.status, 0, command.mark);
    if (hasData && this.#responder.respondWith(command.id, command.data, command.mark)) this.#lent.push(command);
    else this.#free(command);
    this.#outstanding--;
    if (command.opcode === IoOp.read) this.#takeBackLoans();
  }

  /** Frees the buffers that have been sent, and starts the reads that waited for memory. */
  #takeBackLoans(): void {
    while (this.#lent.length > this.#link.writer.freights.loans) this.#free(this.#lent.shift());
    this.#startReads();
  }
}
