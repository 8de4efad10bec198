import { addon } from '../../base/addon.js';

/** An eventfd. Each thread holds its own duplicate, so that neither can close the other's. */
interface Event {
  fd(): number;
  post(): void;
  /** Clears the event, and returns how often it had been posted. */
  take(): number;
  close(): void;
}

/**
 * Lets one thread wake another, with a system call only if that one is asleep. The sleeper calls `listen`, checks once
 * more for work, sleeps on `fd` and calls `stopListening`. The other thread publishes its work, then calls `ring`.
 */
export class Bell {
  readonly fd: number;
  readonly #event: Event;
  readonly #asleep: Int32Array;
  #listening = false;
  /**
   * How many eventfd writes by `ring` this thread has yet to read. A write can arrive after the sleeper has already
   * woken for another reason, and would end its next sleep early if it were left unread.
   */
  #pendingPosts = 0;

  /** `asleep` is one shared word. The second thread passes the first one's `fd`. */
  constructor(asleep: Int32Array, fd?: number) {
    this.#asleep = asleep;
    this.#event = new (addon<{ Event: new (fd?: number) => Event }>().Event)(fd);
    this.fd = this.#event.fd();
  }

  listen(): void {
    this.stopListening();
    this.#listening = true;
    Atomics.store(this.#asleep, 0, 1);
  }

  stopListening(): void {
    if (this.#listening && Atomics.exchange(this.#asleep, 0, 0) === 0) this.#pendingPosts++;
    this.#listening = false;
    if (this.#pendingPosts > 0) this.#pendingPosts -= this.#event.take();
  }

  ring(): void {
    if (Atomics.exchange(this.#asleep, 0, 0) === 1) this.#event.post();
  }

  close(): void {
    this.#event.close();
  }
}
