/** One 'read' or 'write' through each interface of a disk. Each gives the bytes moved, or a promise of them. */
export const INTERFACES = {
  'a promise': (disk, op, buffer, position) => disk[op](buffer, position),
  'a blocking call': (disk, op, buffer, position) => disk[`${op}Sync`](buffer, position),
  'a batch'(disk, op, buffer, position) {
    const batch = disk.batch();
    try {
      batch[op](0, buffer, position);
      batch.wait();
      return batch.result(0);
    } finally {
      batch.close();
    }
  },
};

/** Source that gives a script the same `INTERFACES`. */
export const IMPORT_INTERFACES = `import { INTERFACES } from ${JSON.stringify(import.meta.url)};`;
