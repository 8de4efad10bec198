// Loads of urgent and unmarked reads, for the tests that judge a policy by counts and order.

const BLOCK_BYTES = 4096;
/** Reads lie apart, so that the block layer merges none. */
const STRIDE_BYTES = 2 * BLOCK_BYTES;
const UNMARKED = { annotation: 'none' };
export const URGENT = { annotation: 'urgent' };

/** Keeps `depth` reads going through promises. `done` counts them, and `stop()` resolves once the last has ended. */
export function keepReading(disk, depth, options = UNMARKED) {
  const buffer = disk.allocate(BLOCK_BYTES);
  const places = Math.floor(disk.info.size / STRIDE_BYTES);
  const waiters = new Set();
  let sent = 0;
  let isStopped = false;
  const load = {
    done: 0,
    /** Resolves when `count` more have completed. */
    after: (count) => new Promise((resolve) => waiters.add({ done: load.done + count, resolve })),
    stop() {
      isStopped = true;
      return Promise.all(readers);
    },
  };
  const readers = Array.from({ length: depth }, async () => {
    while (!isStopped) {
      await disk.read(buffer, (sent++ % places) * STRIDE_BYTES, options);
      load.done++;
      for (const waiter of waiters) if (waiter.done <= load.done && waiters.delete(waiter)) waiter.resolve();
    }
  });
  return load;
}

/** Keeps `depth` unmarked reads going through a batch, and calls `onProgress(done)` until that returns true. */
export function keepBatchReading(disk, depth, onProgress) {
  const buffer = disk.allocate(BLOCK_BYTES);
  const places = Math.floor(disk.info.size / STRIDE_BYTES);
  const batch = disk.withAnnotation('none').batch();
  let sent = 0;
  const send = (slot) => batch.read(slot, buffer, (sent++ % places) * STRIDE_BYTES);
  for (let slot = 0; slot < depth; slot++) send(slot);
  for (let done = 0; !onProgress(done); ) {
    const count = batch.wait();
    done += count;
    batch.completed.subarray(0, count).forEach(send);
  }
  batch.close();
}

/** Makes `count` urgent reads, one after another. For each it gives how many of `load`'s reads ended while it waited. */
export async function waitsBehind(disk, load, count) {
  const buffer = disk.allocate(BLOCK_BYTES);
  const waits = [];
  while (waits.length < count) {
    const before = load.done;
    await disk.read(buffer, 0, URGENT);
    waits.push(load.done - before);
  }
  return waits;
}
