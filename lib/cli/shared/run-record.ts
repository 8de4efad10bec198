// What a saved result says of the machine and its drives.
import { arch, cpus, release, totalmem } from 'node:os';
import { basename, dirname } from 'node:path';
import { describeDrive } from '../../admin/drive.js';
import { hasScheme } from '../../backends/schemes.js';
import { attribute, deviceFolder, wholeDisk } from '../../base/os/sysfs.js';
import { packageVersion } from '../../base/version.js';
import { type DriveRecord, FORMAT_VERSION, type QpairRun } from '../../report/saved/fio-document.js';
import { kindOf } from '../../workload/plan/targets.js';

/** A file that is yet to be made, or has been removed, is on its directory's drive. */
function placeOf(target: string): string {
  return kindOf(target) === 'missing' ? dirname(target) : target;
}

/** The sysfs folder of the whole disk under a target. */
export function diskFolderOf(target: string): string | undefined {
  const folder = hasScheme(target) ? undefined : deviceFolder(placeOf(target));
  return folder && wholeDisk(folder);
}

async function recordDrive(target: string): Promise<DriveRecord> {
  const folder = diskFolderOf(target);
  const nvme = await describeDrive(placeOf(target));
  return {
    target,
    device: folder && basename(folder),
    model: nvme?.model ?? (folder && attribute(folder, 'device/model')),
    firmware: nvme?.firmware,
    scheduler: folder && /\[(.*)\]/.exec(attribute(folder, 'queue/scheduler') ?? '')?.[1],
    temperature_before_c: nvme?.temperatureCelsius ?? undefined,
  };
}

/** One record for each drive under some targets. Call it before a run, and `finishDrives` after. */
export async function recordDrives(targets: readonly string[]): Promise<DriveRecord[]> {
  const real = targets.filter((target) => kindOf(target) !== 'emulated');
  const records: DriveRecord[] = [];
  for (const target of new Map(real.map((each) => [diskFolderOf(each) ?? each, each])).values()) {
    records.push(await recordDrive(target));
  }
  return records;
}

export async function finishDrives(before: readonly DriveRecord[]): Promise<DriveRecord[]> {
  const records: DriveRecord[] = [];
  for (const record of before) {
    const now = record.temperature_before_c === undefined ? undefined : await describeDrive(placeOf(record.target));
    records.push({ ...record, temperature_after_c: now?.temperatureCelsius ?? undefined });
  }
  return records;
}

export function recordRun(drives: DriveRecord[], interrupted: boolean): QpairRun {
  const version = packageVersion();
  const processors = cpus();
  const system = {
    kernel: release(),
    arch: arch(),
    cpu: processors[0]?.model ?? 'unknown',
    cpus: processors.length,
    memory_bytes: totalmem(),
    node: process.version,
  };
  return { format: FORMAT_VERSION, version, command: process.argv.slice(2), interrupted, system, drives };
}
