export { type CoalescingChange, getDriveCoalescing, setDriveCoalescing } from './admin/coalescing.js';
export { type DriveDescription, describeDrive } from './admin/drive.js';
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
export { type Diagnosis, diagnose } from './doctor/index.js';
export type { BatchingName, BatchingOption, BatchingSettings } from './fabrics/batching.js';
export { type DiscoveredSubsystem, discover } from './fabrics/host/discover.js';
export type { ServeOptions } from './fabrics/target/options.js';
export { type Server, type ServerInfo, type ServerStats, serve } from './fabrics/target/server.js';
export type { DriveCoalescing } from './nvme/features.js';
export type { PolicyName, PolicyOption } from './policies/index.js';
