import { codeOf } from '../../base/errors.js';
import type { Clock } from '../../base/request.js';
import { IoOp } from '../../nvme/command.js';
import { DO_NOT_RETRY, Status } from '../../nvme/status.js';
import { Fifo } from '../fifo.js';
import { Cargo } from '../freights.js';
import type { Link } from '../link.js';
import { Fault, Pdu, ProtocolError, Transfer } from '../pdu.js';
import { Task } from './command.js';
import { PATH_BUDGET_BYTES } from './limits.js';
import type { Responder } from './responder.js';
import { footprint, type Store, statusFor } from './store.js';

/** The tasks of one direction. Reads and writes each have their own, so neither waits for the other's memory. */
class Path {
  readonly starved = new Fifo<Task>();
  readonly finished = new Fifo<Task>();
  heldBytes = 0;
  /** Tasks that the disk has. */
  running = 0;
}

/** The target's end of one I/O connection: it takes commands to the disk, and answers each once the disk has. */
export class TargetQueue {
  readonly #link: Link;
  readonly #responder: Responder;
  readonly #store: Store;
  readonly #onFinished: () => void;
  readonly #reads = new Path();
  readonly #writes = new Path();
  /** The writes whose data has been asked for, by tag, oldest first. */
  readonly #receiving = new Map<number, Task>();
  /** The writes and trims that wait at the store's barrier. */
  readonly #deferred: Task[] = [];
  /** The writes and trims that the disk has. */
  #changing = 0;
  #tag = 0;
  #outstanding = 0;
  #onStopped: (() => void) | undefined;

  /** `onFinished` asks for a call of `transmit`. */
  constructor(link: Link, responder: Responder, store: Store, onFinished: () => void) {
    this.#link = link;
    this.#responder = responder;
    this.#store = store;
    this.#onFinished = onFinished;
  }

  /** True if every command has had its answer sent. */
  get idle(): boolean {
    return this.#outstanding === 0 && this.#link.writer.freights.waiting === 0;
  }

  /** Since when the host has owed data; Infinity if it owes none. */
  get owedSinceNs(): number {
    return this.#receiving.values().next().value?.askedNs ?? Infinity;
  }

  /** Takes the command that the reader holds. */
  onCommand(): void {
    const reader = this.#link.reader;
    if (++this.#outstanding > this.#responder.entries) {
      throw new ProtocolError(Fault.sequence, `more commands than its queue's ${this.#responder.entries} entries`);
    }
    this.#responder.consume();
    const task = new Task(reader, this.#store);
    const path = this.#pathOf(task);
    if (task.status !== Status.success) {
      path.finished.push(task);
    } else if (task.length === 0) {
      this.#run(task);
    } else if (reader.dataLength === 0) {
      path.starved.push(task);
      if (path === this.#reads) this.#startReads();
    } else if (this.#equip(task)) {
      // Capsules take no budget, as they cannot be put off. The queue's depth bounds them.
      reader.bytes.copy(task.data, 0, reader.dataStart, reader.dataStart + task.length);
      this.#run(task);
    }
  }

  /** Takes the H2CData that the reader holds. */
  onData(): void {
    const reader = this.#link.reader;
    const tag = reader.uint16(Transfer.tag);
    const task = this.#receiving.get(tag);
    if (task === undefined || task.id !== reader.uint16(Transfer.commandId)) {
      throw new ProtocolError(Fault.sequence, 'data that no R2T asked for');
    }
    const offset = reader.uint32(Transfer.offset);
    const length = reader.uint32(Transfer.length);
    if (
      offset !== task.receivedBytes ||
      length !== reader.dataLength ||
      length === 0 ||
      length > task.length - offset
    ) {
      throw new ProtocolError(Fault.range, `${length} bytes at offset ${offset} of a ${task.length}-byte write`);
    }
    task.receivedBytes += reader.bytes.copy(task.data, offset, reader.dataStart, reader.dataStart + length);
    if (task.receivedBytes < task.length) return;
    this.#receiving.delete(tag);
    this.#run(task);
  }

  /** Loads R2Ts and answers while the socket keeps up, and lets the freights that are due leave. */
  transmit(clock: Clock): void {
    const link = this.#link;
    const writes = this.#writes;
    const reads = this.#reads;
    while (!link.blocked) {
      if (this.#affords(writes)) this.#ask(writes.starved.shift(), clock);
      else if (writes.finished.length > 0) this.#answer(writes.finished.shift());
      else if (reads.finished.length > 0) this.#answer(reads.finished.shift());
      else break;
    }
    link.writer.freights.settle(clock, writes.running > 0, reads.running > 0);
  }

  /** Forgets what has not reached the disk. Resolves when the disk has finished the rest. */
  stop(): Promise<void> {
    for (const task of [...this.#receiving.values(), ...this.#deferred.splice(0)]) this.#free(task);
    this.#receiving.clear();
    this.#store.barrier.cancel(this.#runDeferred);
    this.#store.barrier.orphan(this.#changing);
    return new Promise((resolve) => {
      this.#onStopped = resolve;
      this.#discardFinished();
    });
  }

  #pathOf(task: Task): Path {
    return task.opcode === IoOp.read ? this.#reads : this.#writes;
  }

  #affords(path: Path): boolean {
    return path.starved.length > 0 && path.heldBytes + footprint(path.starved.peek().length) <= PATH_BUDGET_BYTES;
  }

  /** Gives a task its buffer, or fails it. */
  #equip(task: Task): boolean {
    try {
      const buffer = this.#store.take(task.length);
      task.buffer = buffer;
      task.data = buffer.length === task.length ? buffer : buffer.subarray(0, task.length);
      return true;
    } catch {
      task.status = Status.internalError;
      this.#pathOf(task).finished.push(task);
      return false;
    }
  }

  #charge(task: Task): boolean {
    task.budgetBytes = footprint(task.length);
    this.#pathOf(task).heldBytes += task.budgetBytes;
    return this.#equip(task);
  }

  #free(task: Task): void {
    this.#pathOf(task).heldBytes -= task.budgetBytes;
    if (task.buffer !== undefined) this.#store.give(task.buffer);
  }

  #startReads(): void {
    while (this.#affords(this.#reads)) {
      const task = this.#reads.starved.shift();
      if (this.#charge(task)) this.#run(task);
    }
  }

  #ask(task: Task, clock: Clock): void {
    if (!this.#charge(task)) return;
    do this.#tag = (this.#tag + 1) & 0xffff;
    while (this.#receiving.has(this.#tag));
    this.#receiving.set(this.#tag, task);
    task.askedNs = clock.nowNs;
    const writer = this.#link.writer;
    writer.begin(Cargo.r2t, Pdu.readyToTransfer);
    writer.uint16(Transfer.commandId, task.id);
    writer.uint16(Transfer.tag, this.#tag);
    writer.uint32(Transfer.length, task.length);
    writer.finish(task.mark);
  }

  readonly #runDeferred = (): void => {
    for (const task of this.#deferred.splice(0)) this.#run(task);
  };

  #run(task: Task): void {
    const { barrier } = this.#store;
    if (task.changesData && barrier.raised) {
      this.#deferred.push(task);
      barrier.wait(this.#runDeferred);
      return;
    }
    if (task.changesData) this.#changing++;
    this.#pathOf(task).running++;
    this.#attempt(task);
  }

  #attempt(task: Task): void {
    const failed = (error: unknown) => {
      if (codeOf(error) !== 'ERR_QPAIR_BUSY') this.#finish(task, statusFor(error, task.fault));
      else this.#store.disk.ready().then(() => this.#attempt(task), failed);
    };
    // A short read means that the file has shrunk, and leaves another host's data in the rest of the buffer.
    const done = (bytes: number) => this.#finish(task, bytes === task.length ? task.status : task.fault | DO_NOT_RETRY);
    try {
      task.run(this.#store).then(done, failed);
    } catch (error) {
      failed(error);
    }
  }

  #finish(task: Task, status: number): void {
    const path = this.#pathOf(task);
    task.status = status;
    path.running--;
    path.finished.push(task);
    if (task.changesData) this.#changing--;
    if (this.#onStopped === undefined) {
      this.#onFinished();
      return;
    }
    if (task.changesData) this.#store.barrier.finishOrphan();
    this.#discardFinished();
  }

  #discardFinished(): void {
    for (const { finished } of [this.#reads, this.#writes]) while (finished.length > 0) this.#free(finished.shift());
    if (this.#reads.running + this.#writes.running === 0) this.#onStopped?.();
  }

  #answer(task: Task): void {
    const read = task.opcode === IoOp.read;
    if (read && task.status === Status.success) this.#responder.respondWith(task.id, task.data, task.mark);
    else this.#responder.respond(task.id, task.status, 0, task.mark);
    this.#outstanding--;
    this.#free(task);
    if (read) this.#startReads();
  }
}
