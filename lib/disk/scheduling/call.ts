import type { QpairError } from '../../base/errors.js';
import { Request } from '../request.js';

/** A request from a promise or a blocking call, which may have to wait for a slot. */
export class Call extends Request {
  resolve: ((bytes: number) => void) | undefined;
  reject: ((error: QpairError) => void) | undefined;
  /** Stops watching its signal and its deadline. */
  unwatch: (() => void) | undefined;
  /** For a write or a trim, the group that a later flush waits for. */
  flushGroup: FlushGroup | undefined;
  /** For the same, its index among the changes of its scheduler that are not over. */
  changeIndex = 0;
  /** The line that it waits in, and its neighbours there. */
  line: Line | undefined;
  ahead: Call | undefined;
  behind: Call | undefined;
  finished = false;
  /**
   * Callbacks to run when the call has finished. A cancelled call is rejected at once, but if it is in flight, it
   * finishes only when the device completes it.
   */
  finishCallbacks: (() => void)[] | undefined;

  onFinished(callback: () => void): void {
    this.finishCallbacks ??= [];
    this.finishCallbacks.push(callback);
  }
}

/** The writes and trims that were called between one flush and the next, and the flushes that follow them. */
export class FlushGroup {
  unfinished = 0;
  readonly flushes = new Line();
}

/** A FIFO queue of waiting calls. It is a doubly linked list, so that a cancelled call is removed in constant time. */
export class Line {
  first: Call | undefined;
  #last: Call | undefined;

  *[Symbol.iterator](): Iterator<Call> {
    for (let call = this.first; call !== undefined; call = call.behind) yield call;
  }

  push(call: Call): void {
    this.#link(call, this.#last, undefined);
  }

  unshift(call: Call): void {
    this.#link(call, undefined, this.first);
  }

  remove(call: Call): void {
    const { ahead, behind } = call;
    if (ahead === undefined) this.first = behind;
    else ahead.behind = behind;
    if (behind === undefined) this.#last = ahead;
    else behind.ahead = ahead;
    call.line = call.ahead = call.behind = undefined;
  }

  #link(call: Call, ahead: Call | undefined, behind: Call | undefined): void {
    call.line = this;
    call.ahead = ahead;
    call.behind = behind;
    if (ahead === undefined) this.first = call;
    else ahead.behind = call;
    if (behind === undefined) this.#last = call;
    else behind.ahead = call;
  }
}
