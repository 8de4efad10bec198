import { MessageChannel, type MessagePort, receiveMessageOnPort, Worker } from 'node:worker_threads';
import type { Failure } from '../../base/errors.js';
import { errorOf, messageOf } from '../../base/errors.js';
import { Warnings } from '../../base/warnings.js';
import type { CoreCall, CoreChannel, CoreSetup, Notice, Opened } from './channel.js';

/**
 * The handle through which a disk's thread controls the side core's worker. It sends calls to the worker, and keeps the
 * warnings and failure descriptions that the worker posts. The worker keeps the process alive only while a call awaits
 * its reply.
 */
export class CoreThread {
  readonly warnings = new Warnings();
  opened: Opened | undefined;

  readonly #channel: CoreChannel;
  readonly #worker: Worker;
  readonly #port: MessagePort;
  readonly #calls = new Map<number, (failure: Failure | undefined) => void>();
  readonly #failures = new Map<number, Failure | undefined>();

  #nextId = 0;

  #endReason = 'it was stopped';

  /** `onEnd` runs when the thread has ended, for whatever reason. */
  constructor(channel: CoreChannel, setup: Omit<CoreSetup, 'port'>, onEnd: () => void) {
    const { port1, port2 } = new MessageChannel();
    this.#channel = channel;
    this.#port = port1;
    // The program's own flags, such as --input-type or a loader, are not meant for this thread.
    const options = { workerData: { ...setup, port: port2 }, transferList: [port2], execArgv: [] };
    this.#worker = new Worker(new URL('./worker.js', import.meta.url), options);
    this.#worker.on('error', (error) => {
      this.#endReason = messageOf(error);
    });
    this.#worker.on('exit', () => {
      Atomics.store(channel.ended, 0, 1);
      this.catchUp();
      for (const id of [...this.#calls.keys()]) this.#onNotice({ kind: 'reply', id, failure: this.endFailure() });
      onEnd();
    });
    port1.on('message', (notice: Notice) => this.#onNotice(notice));
    port1.unref();
  }

  get ended(): boolean {
    return Atomics.load(this.#channel.ended, 0) !== 0;
  }

  endFailure(): Failure {
    return {
      code: 'ERR_QPAIR_INTERNAL',
      cause: `the side core has ended (${this.#endReason})`,
      cure: 'open the disk again',
    };
  }

  call(call: CoreCall): Promise<void> {
    return new Promise((resolve, reject) => {
      const settle = (failure?: Failure) => (failure ? reject(errorOf(failure)) : resolve());
      if (this.ended) return settle(this.endFailure());
      this.#calls.set(this.#send(call), settle);
      this.#worker.ref();
    });
  }

  describe(result: number): Failure | undefined {
    this.catchUp();
    return this.#failures.get(result);
  }

  async stop(): Promise<void> {
    await this.#worker.terminate();
    this.#port.close();
  }

  #send(call: CoreCall): number {
    Atomics.add(this.#channel.openCalls, 0, 1);
    this.#port.postMessage({ id: this.#nextId, call });
    return this.#nextId++;
  }

  /** Reads the messages that the event loop has not yet passed on. */
  catchUp(): void {
    for (let next = receiveMessageOnPort(this.#port); next !== undefined; next = receiveMessageOnPort(this.#port)) {
      this.#onNotice(next.message);
    }
  }

  #onNotice(notice: Notice): void {
    if (notice.kind === 'opened') this.opened = notice.opened;
    else if (notice.kind === 'warning') this.warnings.add(notice.warning);
    else if (notice.kind === 'failure') this.#failures.set(notice.result, notice.failure);
    else if (this.#calls.has(notice.id)) {
      this.#calls.get(notice.id)?.(notice.failure);
      this.#calls.delete(notice.id);
      if (this.#calls.size === 0) this.#worker.unref();
    }
  }
}
