// Autonomous power state transitions (APST): the sleep states that an idle drive enters by itself.
import { type Admin, runOrThrow } from '../nvme/admin.js';
import { AdminOp } from '../nvme/command.js';
import { readControllerPage } from '../nvme/identify.js';
import type { Steps } from '../nvme/steps.js';

/** Offsets in Identify Controller. `exlat` is within each power state's descriptor. */
const Field = { npss: 263, apsta: 265, psd: 2048, exlat: 8 } as const;
const DESCRIPTOR_BYTES = 32;
const MAX_STATES = 32;
const APST_FEATURE = 0x0c;
const ENTRY_BYTES = 8;

export interface PowerSaving {
  /** The shortest idle time after which the drive changes its state. */
  readonly idleNs: number;
  /** The worst exit latency of the states that it enters. It is 0 if the drive states none. */
  readonly wakeNs: number;
}

/** Null if the drive never changes its power state by itself. It only reads. */
export function* readPowerSaving(admin: Admin): Steps<PowerSaving | null> {
  const identity = yield* readControllerPage(admin);
  if ((identity[Field.apsta] & 1) === 0) return null;
  const table = Buffer.alloc(MAX_STATES * ENTRY_BYTES);
  const command = { opcode: AdminOp.getFeatures, dword10: APST_FEATURE };
  const isEnabled = ((yield* runOrThrow(admin, 'report its power saving', command, table)) & 1) !== 0;
  // A state's entry has the next state in bits 7:3, and above them the idle time in ms, where 0 means never.
  const stateCount = Math.min(identity[Field.npss] + 1, MAX_STATES);
  const transitions = Array.from({ length: stateCount }, (_, state) => table.readUInt32LE(state * ENTRY_BYTES))
    .map((entry) => ({ idleMs: entry >>> 8, next: (entry >> 3) & 0x1f }))
    .filter(({ idleMs }) => idleMs > 0);
  if (!isEnabled || transitions.length === 0) return null;
  const exitUs = (state: number) => identity.readUInt32LE(Field.psd + state * DESCRIPTOR_BYTES + Field.exlat);
  return {
    idleNs: Math.min(...transitions.map(({ idleMs }) => idleMs)) * 1e6,
    wakeNs: Math.max(...transitions.map(({ next }) => exitUs(next))) * 1e3,
  };
}
