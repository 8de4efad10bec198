// The public entry. Most programs only open files, so the functions that are declared here load their code at first use.
import type { CoalescingChange } from './admin/coalescing.js';
import type { DriveDescription } from './admin/drive.js';
import { snapshot } from './base/input/check.js';
import { onDemand } from './base/on-demand.js';
import { checkRuntime } from './base/os/runtime.js';
import type { Diagnosis } from './doctor/index.js';
import type { DiscoveredSubsystem } from './fabrics/host/discover.js';
import type { ServeOptions } from './fabrics/target/options.js';
import type { Server } from './fabrics/target/server.js';
import type { ServedDisk } from './fabrics/target/store.js';
import type { DriveCoalescing } from './nvme/features.js';

export { QpairError } from './base/errors.js';
export { Batch } from './disk/batch.js';
export { Disk } from './disk/disk.js';
export { type OpenOptions, open } from './disk/open.js';
export type { ReadStreamOptions, WriteStreamOptions } from './disk/streams/shared.js';
export type {
  Annotation,
  BlockingOptions,
  DiskInfo,
  DiskStats,
  Position,
  RequestOptions,
  Transfer,
} from './disk/types.js';
export type { BatchingName, BatchingOption, BatchingSettings } from './fabrics/batching.js';
export type { ServerInfo, ServerStats } from './fabrics/target/server.js';
export type { PolicyName, PolicyOption } from './policies/index.js';
export type {
  CoalescingChange,
  Diagnosis,
  DiscoveredSubsystem,
  DriveCoalescing,
  DriveDescription,
  ServeOptions,
  Server,
};

/** Enough to read all the files of the doctor, which is the largest part, at the same time. */
const DESCRIPTORS = 64;

/** As `onDemand`, but a runtime that qpair cannot run on is refused first. */
function part<Module>(load: () => Promise<Module>): () => Promise<Module> {
  const loadOnce = onDemand(load, DESCRIPTORS);
  return () => {
    checkRuntime();
    return loadOnce();
  };
}

const loadCoalescing = part(() => import('./admin/coalescing.js'));
const loadDrive = part(() => import('./admin/drive.js'));
const loadDoctor = part(() => import('./doctor/index.js'));
const loadDiscovery = part(() => import('./fabrics/host/discover.js'));
const loadServer = part(() => import('./fabrics/target/server.js'));

/** A drive's own interrupt coalescing: NVMe feature 08h. */
export async function getDriveCoalescing(target: string): Promise<DriveCoalescing> {
  return (await loadCoalescing()).getDriveCoalescing(target);
}

/**
 * Sets a drive's own interrupt coalescing until `restore()`. It slows or speeds every program that uses the drive,
 * and needs root. A drive that refuses gives `ERR_QPAIR_UNSUPPORTED`.
 */
export async function setDriveCoalescing(target: string, setting: DriveCoalescing): Promise<CoalescingChange> {
  const given = snapshot(setting);
  return (await loadCoalescing()).setDriveCoalescing(target, given);
}

/**
 * Identifies the NVMe drive behind a target, and reads its health. A file counts as the drive that holds it.
 * It resolves to undefined for any other target, and for one that cannot be reached.
 */
export async function describeDrive(target: string): Promise<DriveDescription | undefined> {
  return (await loadDrive()).describeDrive(target);
}

/**
 * Says which engines and policies work for this kernel, user and target, by opening the target read-only and reading
 * one block through each. It changes nothing. It rejects only for a target that is malformed, and on Deno or Bun.
 */
export async function diagnose(target?: string): Promise<Diagnosis> {
  return (await loadDoctor()).diagnose(target);
}

/**
 * Lists the NVMe/TCP subsystems that the discovery controller at `nvme+tcp://HOST:PORT` offers this host.
 * The target takes the same settings as in `open()`.
 */
export async function discover(target: string): Promise<DiscoveredSubsystem[]> {
  return (await loadDiscovery()).discover(target);
}

/** Exports an open disk over NVMe/TCP, as namespace 1 of one subsystem: read-only and on loopback by default. */
export async function serve(disk: ServedDisk, options?: ServeOptions): Promise<Server> {
  const given = snapshot(options);
  return (await loadServer()).serve(disk, given);
}
