// The file systems and swap areas that are in use.
import type { StatsFs } from 'node:fs';
import { FileSystem } from '../../base/os/file-systems.js';
import { attribute } from '../../base/os/sysfs.js';

export interface Mount {
  /** The `MAJOR:MINOR` of its file system. */
  readonly number: string;
  readonly point: string;
  readonly type: string;
  readonly source: string;
}

function rowsOf(path: string): string[][] {
  const unescaped = (field: string) => field.replace(/\\([0-7]{3})/g, (_, n) => String.fromCharCode(parseInt(n, 8)));
  const lines = attribute(path)?.split('\n') ?? [];
  return lines.map((line) => line.split(/[ \t]+/).map(unescaped));
}

/** The mounts of this mount namespace, each after those that it covers. */
export function listMounts(): Mount[] {
  return rowsOf('/proc/self/mountinfo').map((row) => {
    const [type = '', source = ''] = row.slice(row.indexOf('-') + 1);
    return { number: row[2], point: row[4] ?? '', type, source };
  });
}

/** The paths of the devices and files that are in use as swap. */
export function listSwaps(): string[] {
  return rowsOf('/proc/swaps')
    .slice(1)
    .map(([path]) => path);
}

export function keepsDataInMemory({ type }: StatsFs): boolean {
  return type === FileSystem.tmpfs || type === FileSystem.ramfs;
}

/** Whether a path is a folder or lies under it. Both are absolute and have no links. */
export function isWithin(path: string, folder: string): boolean {
  return folder === '/' || `${path}/`.startsWith(`${folder}/`);
}
