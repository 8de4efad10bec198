import { system, type Waker } from '../../base/system.js';
import type { BlockingOptions } from '../../disk/types.js';
import type { Disk } from '../../index.js';
import { Completions, type Driver, MAX_SLEEP_NS } from './driver.js';
import type { CachedClock, Issuer } from './issuer.js';
import type { Port } from './sender.js';

/** What a slot's promise calls. They are made once, so that a request allocates only its promises. */
interface Handlers {
  readonly done: (bytes: number) => void;
  readonly failed: (error: unknown) => void;
}

function prefix(buffer: Uint8Array, length: number): Uint8Array {
  return length === buffer.length ? buffer : buffer.subarray(0, length);
}

class PromisePort implements Port {
  readonly #disk: Disk;
  readonly #handlers: readonly Handlers[];

  constructor(disk: Disk, handlers: readonly Handlers[]) {
    this.#disk = disk;
    this.#handlers = handlers;
  }

  read(slot: number, buffer: Uint8Array, position: number, length: number, options?: BlockingOptions): void {
    const { done, failed } = this.#handlers[slot];
    this.#disk.read(prefix(buffer, length), position, options).then(done, failed);
  }

  write(slot: number, buffer: Uint8Array, position: number, length: number, options?: BlockingOptions): void {
    const { done, failed } = this.#handlers[slot];
    this.#disk.write(prefix(buffer, length), position, options).then(done, failed);
  }

  trim(slot: number, position: number, length: number, options?: BlockingOptions): void {
    const { done, failed } = this.#handlers[slot];
    this.#disk.trim(position, length, options).then(() => done(length), failed);
  }

  flush(slot: number, options?: BlockingOptions): void {
    const { done, failed } = this.#handlers[slot];
    this.#disk.flush(options).then(() => done(0), failed);
  }
}

const SETTLED = Promise.resolve();

/**
 * Runs issuers through the event loop, with a promise for each request. Requests that settle together are timed
 * together, once the last of their handlers has run.
 */
export class PromiseDriver implements Driver {
  readonly ports: readonly Port[];
  idleWakeups = 0;
  readonly #clock: CachedClock;
  readonly #handlers: Handlers[] = [];
  readonly #waker: Waker = new (system().Waker)(() => this.#wake());
  #issuers: readonly Issuer[] = [];
  #completions = new Completions([]);
  #settled = 0;
  #armedNs = Infinity;
  #resolve = () => {};
  #reject = (_: unknown) => {};

  constructor(disks: readonly Disk[], clock: CachedClock) {
    this.ports = disks.map((disk) => new PromisePort(disk, this.#handlers));
    this.#clock = clock;
  }

  run(issuers: readonly Issuer[]): Promise<void> {
    this.#issuers = issuers;
    this.#completions = new Completions(issuers);
    for (const slot of this.#completions.slots.keys()) this.#handlers.push(this.#handlersOf(slot));
    return new Promise<void>((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      this.#turn();
    }).finally(() => this.#waker.close());
  }

  #handlersOf(slot: number): Handlers {
    const { slots, results } = this.#completions;
    return {
      done: (bytes) => {
        slots[this.#settled] = slot;
        results[this.#settled] = bytes;
        if (this.#settled++ === 0) SETTLED.then(this.#turn);
      },
      failed: (error) => {
        this.#completions.reject(slot, error);
        this.#turn();
      },
    };
  }

  #wake(): void {
    this.idleWakeups++;
    this.#armedNs = Infinity;
    this.#turn();
  }

  readonly #turn = (): void => {
    const count = this.#settled;
    this.#settled = 0;
    this.#clock.read();
    try {
      this.#completions.deliver(count);
    } catch (error) {
      this.#reject(error);
      return;
    }
    this.#clock.read();
    let running = false;
    let wakeNs = Infinity;
    for (const issuer of this.#issuers) {
      while (issuer.issue());
      if (!issuer.finished) running = true;
      if (issuer.wakeNs < wakeNs) wakeNs = issuer.wakeNs;
    }
    if (!running) this.#resolve();
    else if (wakeNs < this.#armedNs) {
      this.#armedNs = Math.min(wakeNs, this.#clock.nowNs + MAX_SLEEP_NS);
      this.#waker.arm(-1, this.#armedNs);
    }
  };
}
