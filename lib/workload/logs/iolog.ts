// Version 3 of fio's I/O log. A line is "time in µs, file, action", and a request's line adds its position and length.

import { byOp } from '../../base/operations.js';
import type { Task } from '../plan/task.js';
import type { Slots } from '../run/slots.js';
import { LogFile, MAX_FIELD_BYTES } from './log-file.js';

const HEADER = Buffer.from('fio version 3 iolog');
const SPACE = Buffer.from(' ');

/** A log of a task's requests in the order of their issue. Its times count from the first of them. */
export class IoLog {
  readonly #file: LogFile;
  /** Each target's name, between spaces. */
  readonly #names: readonly Buffer[];
  readonly #actions: readonly Buffer[];
  #firstNs = Number.NaN;

  constructor(path: string, { job, regions }: Task) {
    const flush = job.queue.kernel.flushesMetadata ? 'sync' : 'datasync';
    const actions = byOp({ read: 'read', write: 'write', flush, trim: 'trim', writeZeroes: 'write' });
    this.#actions = actions.map((action) => Buffer.from(`${action} `));
    this.#names = regions.map(({ target }) => Buffer.from(` ${target} `));
    this.#file = new LogFile(path, Math.max(...this.#names.map(({ length }) => length)) + 4 * MAX_FIELD_BYTES);
    this.#file.text(HEADER);
    this.#file.endLine();
    this.#writeForEachFile(0, 'add');
    this.#writeForEachFile(0, 'open');
  }

  record({ ops, files, positions, lengths, issuedNs }: Slots, slot: number): void {
    const file = this.#file;
    if (Number.isNaN(this.#firstNs)) this.#firstNs = issuedNs[slot];
    file.number(this.#timeUs(issuedNs[slot]));
    file.text(this.#names[files[slot]]);
    file.text(this.#actions[ops[slot]]);
    file.number(positions[slot]);
    file.text(SPACE);
    file.number(lengths[slot]);
    file.endLine();
  }

  close(endNs: number): void {
    try {
      this.#writeForEachFile(this.#timeUs(endNs) || 0, 'close');
    } finally {
      this.#file.close();
    }
  }

  /** The first request is at 1, since fio does not replay the pause after a time of 0. */
  #timeUs(nowNs: number): number {
    return 1 + (nowNs - this.#firstNs) / 1000;
  }

  #writeForEachFile(timeUs: number, action: string): void {
    for (const name of this.#names) {
      this.#file.number(timeUs);
      this.#file.text(name);
      this.#file.text(Buffer.from(action));
      this.#file.endLine();
    }
  }
}
