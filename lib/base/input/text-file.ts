import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { explain, invalid, show } from '../errors.js';
import { formatSize } from '../units.js';

const CHUNK_BYTES = 1 << 16;
const CURES = { ENOENT: 'check its path', EISDIR: 'name a file', EACCES: 'make it readable' };

/** What a sequence of UTF-8 looks like when its bytes are read as Latin-1. */
const UTF8_SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}/g;

/** UTF-8 or UTF-16, with a byte-order mark or without. A byte that is neither is taken for Latin-1. */
function decodeText(bytes: Buffer, onGuess: () => void): string {
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[1] === 0 && bytes[3] === 0);
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[2] === 0);
  if (littleEndian || bigEndian) return new TextDecoder(bigEndian ? 'utf-16be' : 'utf-16le').decode(bytes);
  if (isUtf8(bytes)) return new TextDecoder().decode(bytes);
  onGuess();
  const text = bytes.toString('latin1').replace(UTF8_SEQUENCE, (run) => Buffer.from(run, 'latin1').toString());
  return text.replace(/^\ufeff/, '');
}

/**
 * Reads a user's text file, or a pipe, and throws as soon as it exceeds `maxBytes`. Line endings are converted to `\n`.
 * `what` names the file in errors, such as "the trace". `onGuess` is called if the file is neither UTF-8 nor UTF-16,
 * because its encoding is then unknown and Latin-1 is assumed.
 */
export function readTextFile(path: string, what: string, maxBytes: number, onGuess = () => {}): string {
  const chunks: Buffer[] = [];
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    let totalBytes = 0;
    for (let bytes = readSync(fd, chunk); bytes > 0; bytes = readSync(fd, chunk)) {
      totalBytes += bytes;
      if (totalBytes > maxBytes) {
        throw invalid(
          `${what} ${show(path)} is over the limit of ${formatSize(maxBytes)}`,
          'check its path, or split it',
        );
      }
      chunks.push(Buffer.from(chunk.subarray(0, bytes)));
    }
  } catch (error) {
    const { reason, cure } = explain(error, `cannot read ${what} ${show(path)}`, CURES);
    throw invalid(reason, cure);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
  return decodeText(Buffer.concat(chunks), onGuess).replace(/\r\n?/g, '\n');
}
