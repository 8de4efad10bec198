// What the kernel counts of the disks under a run's targets. It includes what other programs do to them.
import { realpathSync } from 'node:fs';
import { basename, join } from 'node:path';
import { attribute, entries, wholeDisk } from '../../base/os/sysfs.js';
import { total } from '../../base/statistics.js';
import type { FioDiskUse } from '../../report/saved/fio-document.js';
import { diskFolderOf } from '../shared/run-record.js';

/** The columns of a disk's `stat`, from 0. */
const COLUMN = {
  readIos: 0,
  readMerges: 1,
  readMs: 3,
  writeIos: 4,
  writeMerges: 5,
  writeMs: 7,
  busyMs: 9,
  queueMs: 10,
};
/** The kernel prints a time in 32 bits, and a count too on a 32-bit machine. */
const WRAP = 2 ** 32;

const readStat = (folder: string) => attribute(folder, 'stat')?.split(/\s+/).map(Number);

/** The disks that a stacked one, such as an LVM volume or a RAID, is made of. */
function disksBeneath(folder: string): string[] {
  try {
    return [...new Set(entries(folder, 'slaves').map((name) => wholeDisk(realpathSync(join(folder, 'slaves', name)))))];
  } catch {
    return []; // The device has gone.
  }
}

function withAggregate(disk: FioDiskUse, beneath: readonly FioDiskUse[]): FioDiskUse {
  if (beneath.length === 0) return disk;
  const mean = (pick: (part: FioDiskUse) => number) => Math.floor(total(beneath.map(pick)) / beneath.length);
  return {
    ...disk,
    aggr_read_ios: mean((part) => part.read_ios),
    aggr_write_ios: mean((part) => part.write_ios),
    aggr_read_merges: mean((part) => part.read_merges),
    aggr_write_merge: mean((part) => part.write_merges),
    aggr_read_ticks: mean((part) => part.read_ticks),
    aggr_write_ticks: mean((part) => part.write_ticks),
    aggr_in_queue: mean((part) => part.in_queue),
    aggr_util: Math.max(...beneath.map((part) => part.util)),
  };
}

/** Starts to count for the disks with some sysfs folders. The function that it returns gives their use since then. */
export function watchDiskFolders(tops: readonly string[]): () => FioDiskUse[] {
  const stacks = new Map<string, string[]>();
  const visit = (folder: string) => {
    if (stacks.has(folder)) return;
    const beneath = disksBeneath(folder);
    stacks.set(folder, beneath);
    beneath.forEach(visit);
  };
  tops.forEach(visit);
  const starts = new Map([...stacks.keys()].map((folder) => [folder, readStat(folder)]));
  const startMs = performance.now();

  const useOf = (folder: string): FioDiskUse[] => {
    const [before, now] = [starts.get(folder), readStat(folder)];
    if (before === undefined || now === undefined) return [];
    const since = (column: number) => now[column] - before[column] + (now[column] < before[column] ? WRAP : 0);
    const use = {
      name: basename(folder),
      read_ios: since(COLUMN.readIos),
      write_ios: since(COLUMN.writeIos),
      read_merges: since(COLUMN.readMerges),
      write_merges: since(COLUMN.writeMerges),
      read_ticks: since(COLUMN.readMs),
      write_ticks: since(COLUMN.writeMs),
      in_queue: since(COLUMN.queueMs),
      util: Number(Math.min(100, (100 * since(COLUMN.busyMs)) / (performance.now() - startMs)).toFixed(6)),
    };
    return [use];
  };
  return () => {
    const uses = new Map([...stacks.keys()].map((folder) => [folder, useOf(folder)]));
    const found = (folder: string) => uses.get(folder) ?? [];
    return [...stacks].flatMap(([folder, parts]) =>
      found(folder).map((use) => withAggregate(use, parts.flatMap(found))),
    );
  };
}

export function watchDisks(targets: readonly string[]): () => FioDiskUse[] {
  return watchDiskFolders(targets.flatMap((target) => diskFolderOf(target) ?? []));
}
