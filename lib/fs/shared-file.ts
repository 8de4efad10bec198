import { stopWatching } from '../disk/lease.js';
import { closedError } from './errors.js';
import type { Descriptor } from './queue/descriptor.js';

/** A descriptor that a handle, its calls and its streams share. It closes once all of them have let go. */
export class SharedFile {
  readonly descriptor: Descriptor;
  /** Its name in the warning about a handle that was never closed. */
  readonly info: { readonly target: string };
  /** It is -1 from the moment that the descriptor starts to close. */
  fd: number;
  /** It is set by the first `close()`. */
  closing: Promise<void> | undefined;
  #holds = 1;
  #settle: ((closed: Promise<void>) => void) | undefined;

  constructor(descriptor: Descriptor, target: string) {
    this.descriptor = descriptor;
    this.info = { target };
    this.fd = descriptor.fd;
  }

  hold(): void {
    this.#holds++;
  }

  drop(): void {
    if (--this.#holds > 0) return;
    this.fd = -1;
    this.#settle?.(this.descriptor.close());
  }

  /** Keeps the descriptor open for a call. `syscall` names the call if it is already closed. */
  async use<T>(syscall: string, call: (descriptor: Descriptor) => T | Promise<T>): Promise<T> {
    if (this.fd === -1) throw closedError(syscall);
    this.hold();
    try {
      return await call(this.descriptor);
    } finally {
      this.drop();
    }
  }

  close(): Promise<void> {
    if (this.closing !== undefined) return this.closing;
    stopWatching(this);
    this.closing = new Promise((resolve) => {
      this.#settle = resolve;
    });
    this.drop();
    return this.closing;
  }
}
