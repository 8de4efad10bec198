// What a disk's thread and its side core share: memory for requests, and messages for everything that is rare.
import type { MessagePort } from 'node:worker_threads';
import type { BackendOptions, Controls, Device } from '../../backends/backend.js';
import type { Failure } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { RequestTable } from '../../base/request.js';
import type { Rules } from '../../policies/moderation/rules.js';
import type { CounterLayout } from './counters.js';

const CACHE_LINE_BYTES = 64;

/** A queue of slots from one thread to another. It cannot overflow, as a slot is in it at most once. */
export class SlotRing {
  readonly #tail: Int32Array;
  readonly #slots: Int32Array;
  readonly #mask: number;
  #head = 0;

  constructor(tail: Int32Array, slots: Int32Array) {
    this.#tail = tail;
    this.#slots = slots;
    this.#mask = slots.length - 1;
  }

  get empty(): boolean {
    return Atomics.load(this.#tail, 0) === this.#head;
  }

  /** Publishes the first `count` of `slots`, and with them all that this thread has written to their rows. */
  push(slots: Int32Array, count: number): void {
    const tail = this.#tail[0];
    for (let index = 0; index < count; index++) this.#slots[(tail + index) & this.#mask] = slots[index];
    Atomics.store(this.#tail, 0, (tail + count) | 0);
  }

  /** Moves all that is published to `slots`, and returns how many. */
  take(slots: Int32Array): number {
    const count = (Atomics.load(this.#tail, 0) - this.#head) | 0;
    for (let index = 0; index < count; index++) slots[index] = this.#slots[(this.#head + index) & this.#mask];
    this.#head = (this.#head + count) | 0;
    return count;
  }
}

/** One thread's view of the shared memory. */
export class CoreChannel {
  readonly memory: SharedArrayBuffer;
  readonly table: RequestTable;
  readonly submissions: SlotRing;
  readonly completions: SlotRing;
  readonly ownerAsleep: Int32Array;
  readonly coreAsleep: Int32Array;
  /** Calls that await their reply. While there are any, the side core lets its event loop run between polls. */
  readonly openCalls: Int32Array;

  /** Not 0 once the side core has ended. */
  readonly ended: Int32Array;

  constructor(depth: number, memory?: SharedArrayBuffer) {
    const ringSlots = 2 ** Math.ceil(Math.log2(depth));
    const words = 6;
    let offset = Math.ceil(RequestTable.sizeBytes(depth) / CACHE_LINE_BYTES) * CACHE_LINE_BYTES;
    this.memory = memory ?? new SharedArrayBuffer(offset + (words + 2) * CACHE_LINE_BYTES + 2 * ringSlots * 4);
    const carve = (length = 1) => {
      const part = new Int32Array(this.memory, offset, length);
      offset += Math.max(CACHE_LINE_BYTES, part.byteLength);
      return part;
    };
    this.table = new RequestTable(depth, this.memory);
    this.submissions = new SlotRing(carve(), carve(ringSlots));
    this.completions = new SlotRing(carve(), carve(ringSlots));
    this.ownerAsleep = carve();
    this.coreAsleep = carve();
    this.openCalls = carve();

    this.ended = carve();
  }
}

/** The side core's `workerData`. */
export interface CoreSetup {
  readonly target: string;
  readonly options: BackendOptions;
  readonly rules: Rules;
  readonly memory: SharedArrayBuffer;
  readonly ownerFd: number;
  readonly coreFd: number;
  readonly port: MessagePort;
}

/** A call from the disk's thread, which the side core answers with a reply. */
export type CoreCall =
  | { readonly name: 'open' | 'close' }
  | { readonly name: 'control'; readonly control: keyof Controls; readonly args: readonly unknown[] };

/** What the side core tells of the backend that it has opened. */
export interface Opened {
  /** The kernel's number for the side core's thread. */
  readonly threadId: number;
  readonly device: Omit<Device, 'warnings'>;
  readonly controls: readonly (keyof Controls)[];
  /** Where it keeps its figures up to date. */
  readonly counters: {
    readonly totals: CounterLayout<'systemCalls' | 'helperCpuNs'>;
    readonly details: CounterLayout;
    readonly policy: CounterLayout;
  };
}

/** A message from the side core. Any notice that a call causes comes before the reply to that call. */
export type Notice =
  | { readonly kind: 'reply'; readonly id: number; readonly failure?: Failure }
  | { readonly kind: 'opened'; readonly opened: Opened }
  | { readonly kind: 'warning'; readonly warning: Finding }
  | { readonly kind: 'failure'; readonly result: number; readonly failure: Failure | undefined };
