import { Op, unhandled } from '../../base/operations.js';
import type { Clock } from '../../base/request.js';
import type { BlockingOptions } from '../../disk/types.js';
import type { Job } from '../jobs/job.js';
import { Buffers } from '../requests/buffers.js';
import type { Verifier } from '../verify/verifier.js';
import type { Slots } from './slots.js';

/** Accepts the requests for one target. A `Batch` is a port as it is, and `PromisePort` adapts the promise API. */
export interface Port {
  read(slot: number, buffer: Uint8Array, position: number, length: number, options?: BlockingOptions): void;
  write(slot: number, buffer: Uint8Array, position: number, length: number, options?: BlockingOptions): void;
  trim(slot: number, position: number, length: number, options?: BlockingOptions): void;
  flush(slot: number, options?: BlockingOptions): void;
}

/** A task's part of its thread's queue. */
export interface SenderContext {
  readonly clock: Clock;
  /** The task's slots start here. */
  readonly firstSlot: number;
  /** One for each of its regions. */
  readonly ports: readonly Port[];
  allocate(bytes: number): Uint8Array;
}

export interface RequestExtent {
  readonly file: number;
  readonly position: number;
  readonly length: number;
}

/** Gives each of a task's requests a slot and its data, and hands it to a port. If the port throws, no slot is lost. */
export class Sender {
  readonly #context: SenderContext;
  readonly #slots: Slots;
  readonly #buffers: Buffers;
  readonly #readBytes: readonly Uint8Array[];
  readonly #verifier: Verifier | undefined;
  readonly #options: BlockingOptions | undefined;
  readonly #writeOptions: BlockingOptions | undefined;
  #checks = 0;

  constructor(job: Job, context: SenderContext, slots: Slots, verifier: Verifier | undefined) {
    this.#context = context;
    this.#slots = slots;
    this.#buffers = new Buffers(job, context.allocate);
    this.#readBytes = this.#buffers.reads.map(({ bytes }) => bytes);
    this.#verifier = verifier;
    this.#options = job.annotation && { annotation: job.annotation };
    this.#writeOptions = job.durable ? { ...this.#options, durable: true } : this.#options;
  }

  /** Returns the slot. `checks` marks a read that is to be verified. */
  send(op: Op, { file, position, length }: RequestExtent, checks: boolean): number {
    const { clock, firstSlot, ports } = this.#context;
    const slots = this.#slots;
    const slot = slots.free[slots.inFlight];
    switch (op) {
      case Op.read:
        ports[file].read(firstSlot + slot, this.#readBytes[slot], position, length, this.#options);
        break;
      case Op.write: {
        const buffer = this.#buffers.nextWrite(slot, length);
        this.#verifier?.stamp(buffer, file, position, length);
        ports[file].write(firstSlot + slot, buffer.bytes, position, length, this.#writeOptions);
        break;
      }
      case Op.trim:
        ports[file].trim(firstSlot + slot, position, length, this.#options);
        break;
      case Op.flush:
        ports[file].flush(firstSlot + slot, this.#options);
        break;
      case Op.writeZeroes:
        throw new Error('no job writes zeroes');
      default:
        unhandled(op);
    }
    slots.inFlight++;
    if (this.#verifier !== undefined) slots.checks[slot] = checks ? ++this.#checks : 0;
    slots.ops[slot] = op;
    slots.files[slot] = file;
    slots.positions[slot] = position;
    slots.lengths[slot] = length;
    slots.issuedNs[slot] = clock.nowNs;
    slots.dueNs[slot] = Number.NaN;
    return slot;
  }

  /**
   * The fast path for reads of one size from one file. It stores only each slot's issue time, which is all that their
   * completions need.
   */
  sendReads(positions: Float64Array, count: number, length: number): void {
    const { clock, firstSlot, ports } = this.#context;
    const { nowNs } = clock;
    const port = ports[0];
    const slots = this.#slots;
    const { free, issuedNs, inFlight } = slots;
    const buffers = this.#readBytes;
    const options = this.#options;
    for (let index = 0; index < count; index++) {
      const slot = free[inFlight + index];
      issuedNs[slot] = nowNs;
      port.read(firstSlot + slot, buffers[slot], positions[index], length, options);
      slots.inFlight = inFlight + index + 1;
    }
  }

  /** Verifies what a slot has read. */
  check(slot: number, bytes: number): void {
    const { files, positions, lengths, checks } = this.#slots;
    const block = { file: files[slot], position: positions[slot], length: lengths[slot], sequence: checks[slot] };
    this.#verifier?.check(this.#buffers.reads[slot], block, bytes);
  }
}
