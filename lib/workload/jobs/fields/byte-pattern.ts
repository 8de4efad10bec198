// Reads the values of `buffer_pattern` and `verify_pattern`.

import { closeSync, openSync, readSync } from 'node:fs';
import { explain, invalid, show } from '../../../base/errors.js';
import type { Parser } from '../../../base/units.js';
import type { BytePattern } from '../../requests/byte-pattern.js';

/** As in fio, a longer file is cut to this. */
const MAX_BYTES = 128 * 2 ** 20;
const CHUNK_BYTES = 2 ** 16;
/** A number ends where the `0x` of the next one begins. */
const PART = /\s*(?:"([^"]*)"|'([^']+)'|0x((?:(?!0x)[0-9a-f])+)|([-+]?(?:(?!0x)\d)+)|(%o))/iy;

/** A pattern with the files that it was read from, which the run must not overwrite. */
export interface GivenPattern extends BytePattern {
  readonly files: readonly string[];
}

function readPatternFile(path: string, label: string): Buffer {
  const chunks: Buffer[] = [];
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    for (let size = 0, bytes = 1; bytes > 0 && size < MAX_BYTES; size += bytes) {
      const chunk = Buffer.alloc(Math.min(CHUNK_BYTES, MAX_BYTES - size));
      bytes = readSync(fd, chunk);
      chunks.push(chunk.subarray(0, bytes));
    }
  } catch (error) {
    throw invalid(explain(error, `${label}: cannot read ${show(path)}`).reason, 'check its path');
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
  return Buffer.concat(chunks);
}

/** As in fio, a decimal number is a 32-bit one in little-endian order, without the zeros at its end. */
function decimalBytes(text: string, label: string): Buffer {
  const number = Number(text);
  if (number !== (number | 0)) throw invalid(`${label} has ${text}, which is over 32 bits`, 'write it in hexadecimal');
  const bytes = Buffer.alloc(4);
  bytes.writeInt32LE(number);
  return bytes.subarray(0, Math.max(1, bytes.findLastIndex((byte) => byte !== 0) + 1));
}

/** As in fio, the first of an odd number of digits is a byte of its own. */
function hexBytes(digits: string): Buffer {
  return Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, 'hex');
}

/** Any run of `"text"`, `'file'`, `0xHEX`, decimal numbers and `%o`. */
export const bytePattern: Parser<GivenPattern> = (value, label) => {
  const parts: Buffer[] = [];
  const [positionAt, files]: [number[], string[]] = [[], []];
  let length = 0;
  for (PART.lastIndex = 0; PART.lastIndex < value.length; length += parts[parts.length - 1].length) {
    const match = PART.exec(value);
    if (match === null) {
      throw invalid(
        `${label} is ${show(value)}`,
        `write it like 0xdeadbeef, "text" or 'file', and keep those quotes from the shell`,
      );
    }
    const [, text, file, hex, decimal] = match;
    if (file !== undefined) files.push(file);
    if (text !== undefined) parts.push(Buffer.from(text));
    else if (file !== undefined) parts.push(readPatternFile(file, label));
    else if (hex !== undefined) parts.push(hexBytes(hex));
    else if (decimal !== undefined) parts.push(decimalBytes(decimal, label));
    else parts.push(Buffer.alloc(8));
    if (match[5] !== undefined) positionAt.push(length);
    if (length + parts[parts.length - 1].length > MAX_BYTES) throw invalid(`${label} is over 128 MiB`, 'shorten it');
  }
  if (length === 0) throw invalid(`${label} is ${show(value)}, which is empty`, 'give at least one byte');
  return { bytes: Uint8Array.from(Buffer.concat(parts)), positionAt, files };
};
