// A program's buffer can be detached at any moment, so the kernel sees only a bounce buffer from the thread's pool.
import { MAX_POOLED_BYTES, type Region, takeScratch, takeViewed } from '../../disk/memory/pool.js';
import { detachedError } from '../errors.js';

/** The caller must `drop()` the region. */
export function takeBounce(length: number): { region: Region; bytes: Uint8Array } {
  if (length <= MAX_POOLED_BYTES) {
    const region = takeScratch(length);
    return { region, bytes: region.bytes };
  }
  const { region, memory } = takeViewed(length);
  return { region, bytes: new Uint8Array(memory) };
}

/** Copies `length` bytes into a list of buffers, starting `skip` bytes into it. */
export function scatter(bounce: Uint8Array, length: number, buffers: readonly Uint8Array[], skip: number): void {
  let done = 0;
  for (const buffer of buffers) {
    const count = Math.max(0, Math.min(buffer.length - skip, length - done));
    if (count > 0) buffer.set(bounce.subarray(done, done + count), skip);
    done += count;
    skip = Math.max(skip - buffer.length, 0);
  }
}

/** The reverse of `scatter`, to `offset` in the bounce buffer. */
export function gather(
  bounce: Uint8Array,
  length: number,
  buffers: readonly Uint8Array[],
  skip: number,
  offset = 0,
): void {
  let done = 0;
  for (const buffer of buffers) {
    const count = Math.max(0, Math.min(buffer.length - skip, length - done));
    if (count > 0) bounce.set(count === buffer.length ? buffer : buffer.subarray(skip, skip + count), offset + done);
    done += count;
    skip = Math.max(skip - buffer.length, 0);
  }
  // The rest of the bounce buffer holds some earlier request's bytes, which must not reach the file.
  if (done < length) throw detachedError();
}
