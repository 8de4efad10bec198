// Reads or writes all of an open file, from its current position.
import { bytesOf, type Chunks, type WholeFileOptions } from './arguments.js';
import { detachedError, throwIfAborted, tooLargeError } from './errors.js';
import { CURSOR, type Descriptor, PIECE_BYTES } from './queue/descriptor.js';

const MAX_FILE_BYTES = 2 ** 31 - 1;
/** How much to ask at a time of a file that does not know its size, such as a pipe or one in /proc. */
const UNSIZED_READ_BYTES = 64 << 10;

async function readUnsized(file: Descriptor, signal: AbortSignal | undefined): Promise<Buffer> {
  const piece = Buffer.allocUnsafeSlow(UNSIZED_READ_BYTES);
  const chunks: Buffer[] = [];
  for (;;) {
    const count = await file.read([piece], CURSOR);
    if (count === 0) return Buffer.concat(chunks);
    throwIfAborted(signal);
    chunks.push(Buffer.from(piece.subarray(0, count)));
  }
}

/** `sizeBytes` is 0 where the size is not known. */
export async function readContents(
  file: Descriptor,
  sizeBytes: number,
  { signal, encoding }: WholeFileOptions,
): Promise<Buffer | string> {
  throwIfAborted(signal);
  if (sizeBytes > MAX_FILE_BYTES) throw tooLargeError(sizeBytes);
  let contents = sizeBytes === 0 ? await readUnsized(file, signal) : Buffer.allocUnsafeSlow(sizeBytes);
  for (let done = 0; done < sizeBytes; ) {
    const piece = sizeBytes <= PIECE_BYTES && done === 0 ? contents : contents.subarray(done, done + PIECE_BYTES);
    const count = await file.read([piece], CURSOR);
    if (count === 0) {
      contents = contents.subarray(0, done);
      break;
    }
    done += count;
    if (done < sizeBytes) throwIfAborted(signal);
  }
  return encoding === undefined ? contents : contents.toString(encoding);
}

async function writeAll(file: Descriptor, bytes: Uint8Array, signal: AbortSignal | undefined): Promise<void> {
  for (let done = 0, total = bytes.length; done < total; ) {
    throwIfAborted(signal);
    if (bytes.length < total) throw detachedError();
    done += await file.write([bytes.subarray(done, done + PIECE_BYTES)], CURSOR);
  }
}

export async function writeContents(
  file: Descriptor,
  content: Uint8Array | Chunks,
  { signal, encoding }: WholeFileOptions,
): Promise<void> {
  throwIfAborted(signal);
  if (ArrayBuffer.isView(content)) return writeAll(file, bytesOf(content), signal);
  for await (const chunk of content) {
    throwIfAborted(signal);
    // Buffer.from also takes arrays and the like, and refuses the rest as Node's writeFile does.
    await writeAll(file, ArrayBuffer.isView(chunk) ? bytesOf(chunk) : Buffer.from(chunk as string, encoding), signal);
    throwIfAborted(signal);
  }
}
