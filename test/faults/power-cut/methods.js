// Each way to be told that data is on the medium. A method writes `parts`, which are adjacent `{ buffer, position }`,
// and ends once it has been told. With `sync` false it leaves out only the flush or the `durable`, as a control.
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';

function inBatch(disk, use) {
  const batch = disk.batch();
  const finish = () => {
    while (batch.inFlight > 0) for (const slot of batch.completed.subarray(0, batch.wait())) batch.result(slot);
  };
  try {
    use(batch, finish);
    finish();
  } finally {
    batch.close();
  }
}

/**
 * A method that is `unaligned` takes any position and length, and one that is `scattered` takes parts with gaps between
 * them. One that writes `zeroes` gets parts that hold nothing else. One that is `blocking` stops its thread.
 */
export const METHODS = {
  'flush()': {
    async write(disk, parts, sync) {
      // A flush covers the writes that were made before it, even those that have not yet completed.
      await Promise.all([disk.writeMany(parts), sync && disk.flush()]);
    },
  },
  'a durable write': {
    write: (disk, parts, durable) =>
      Promise.all(parts.map(({ buffer, position }) => disk.write(buffer, position, { durable }))),
  },
  'a durable writeMany()': {
    scattered: true,
    write: (disk, parts, durable) => disk.writeMany(parts, { durable }),
  },
  'a durable writev()': {
    write(disk, parts, durable) {
      const buffers = parts.map(({ buffer }) => buffer);
      return disk.writev(buffers, parts[0].position, { durable });
    },
  },
  'a durable writeZeroes()': {
    zeroes: true,
    write: (disk, parts, durable) =>
      Promise.all(parts.map(({ buffer, position }) => disk.writeZeroes(position, buffer.length, { durable }))),
  },
  'flush() behind writeZeroes()': {
    zeroes: true,
    async write(disk, parts, sync) {
      const zeroing = parts.map(({ buffer, position }) => disk.writeZeroes(position, buffer.length));
      await Promise.all([...zeroing, sync && disk.flush()]);
    },
  },
  'a durable stream': {
    unaligned: true,
    write: (disk, parts, durable) =>
      pipeline(
        Readable.from(parts.map(({ buffer }) => buffer)),
        disk.createWriteStream({ start: parts[0].position, highWaterMark: 8192, durable }),
      ),
  },
  'flush() beside an open stream': {
    unaligned: true,
    async write(disk, parts, sync) {
      const stream = disk.createWriteStream({ start: parts[0].position });
      const closed = new Promise((resolve) => stream.on('close', resolve).on('error', () => {}));
      try {
        for (const { buffer } of parts) await promisify(stream.write).call(stream, buffer);
        if (sync) await disk.flush();
      } finally {
        stream.destroy();
        await closed;
      }
    },
  },
  'flushSync()': {
    blocking: true,
    write(disk, parts, sync) {
      for (const { buffer, position } of parts) disk.writeSync(buffer, position);
      if (sync) disk.flushSync();
    },
  },
  'a durable writeSync()': {
    blocking: true,
    write(disk, parts, durable) {
      for (const { buffer, position } of parts) disk.writeSync(buffer, position, { durable });
    },
  },
  "a batch's flush": {
    blocking: true,
    write: (disk, parts, sync) =>
      inBatch(disk, (batch, finish) => {
        for (const [slot, { buffer, position }] of parts.entries()) batch.write(slot, buffer, position);
        finish();
        if (sync) batch.flush(0);
      }),
  },
  "a batch's durable write": {
    blocking: true,
    write: (disk, parts, durable) =>
      inBatch(disk, (batch) => {
        for (const [slot, { buffer, position }] of parts.entries()) {
          batch.write(slot, buffer, position, buffer.length, { durable });
        }
      }),
  },
};
