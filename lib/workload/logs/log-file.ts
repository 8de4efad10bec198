import { closeSync, openSync, writeFileSync } from 'node:fs';
import { explain, show } from '../../base/errors.js';

const BUFFER_BYTES = 64 * 1024;
const [ZERO, COMMA, SPACE, NEWLINE] = Buffer.from('0, \n');

/** The most that a number takes, with the separator after it. */
export const MAX_FIELD_BYTES = 24;

/** Writes whole lines through a fixed buffer, making no strings. It appends, as several tasks may share a file. */
export class LogFile {
  readonly #path: string;
  readonly #fd: number;
  readonly #bytes: Buffer;
  #length = 0;

  constructor(path: string, maxLineBytes: number) {
    this.#path = path;
    this.#fd = openSync(path, 'a');
    this.#bytes = Buffer.alloc(BUFFER_BYTES + maxLineBytes);
  }

  /** Writes the whole part of a number that is not negative. */
  number(value: number): void {
    const bytes = this.#bytes;
    let rest = Math.floor(value);
    let end = this.#length + 1;
    for (let limit = 10; limit <= rest; limit *= 10) end++;
    for (let at = end - 1; at >= this.#length; at--) {
      const tens = Math.floor(rest / 10);
      bytes[at] = ZERO + (rest - tens * 10);
      rest = tens;
    }
    this.#length = end;
  }

  /** Writes a number that another field follows. */
  field(value: number): void {
    this.number(value);
    this.#bytes[this.#length++] = COMMA;
    this.#bytes[this.#length++] = SPACE;
  }

  text(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; at++) this.#bytes[this.#length++] = bytes[at];
  }

  endLine(): void {
    this.#bytes[this.#length++] = NEWLINE;
    if (this.#length > BUFFER_BYTES) this.#flush();
  }

  close(): void {
    try {
      this.#flush();
    } finally {
      closeSync(this.#fd);
    }
  }

  #flush(): void {
    const lines = this.#bytes.subarray(0, this.#length);
    this.#length = 0;
    try {
      writeFileSync(this.#fd, lines);
    } catch (error) {
      throw explain(error, `cannot write the log ${show(this.#path)}`, { ENOSPC: 'log less, with log_avg_msec' });
    }
  }
}
