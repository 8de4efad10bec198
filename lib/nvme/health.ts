import { type Admin, LogPage, readLog } from './admin.js';
import { asBuffer, readUint64 } from './bytes.js';
import type { Steps } from './steps.js';

export const HEALTH_BYTES = 512;

/** Offsets in the SMART log. */
export const HealthField = {
  criticalWarning: 0,
  temperature: 1,
  availableSpare: 3,
  spareThreshold: 4,
  percentageUsed: 5,
  dataUnitsRead: 32,
  dataUnitsWritten: 48,
  readCommands: 64,
  writeCommands: 80,
  powerCycles: 112,
  powerOnHours: 128,
  unsafeShutdowns: 144,
  mediaErrors: 160,
} as const;

// By bit, in the critical warning byte.
const WARNINGS = [
  'spare capacity is low',
  'the temperature is past a threshold',
  'reliability is degraded',
  'the medium is read-only',
  'the backup of volatile memory has failed',
  'the persistent memory region is read-only',
];

export const DATA_UNIT_BYTES = 512_000;
export const ZERO_CELSIUS_KELVIN = 273;

/** From a drive's SMART log. */
export interface DriveHealth {
  /** The drive's critical warnings, in words. Empty when all is well. */
  readonly warnings: readonly string[];
  /** Null if the drive has no sensor. */
  readonly temperatureCelsius: number | null;
  readonly sparePercent: number;
  /** The share of its rated life that is spent. It may pass 100. */
  readonly usedPercent: number;
  /** Over its life, in steps of 512,000 bytes. */
  readonly bytesRead: number;
  readonly bytesWritten: number;
  readonly powerOnHours: number;
  readonly unsafeShutdowns: number;
  readonly mediaErrors: number;
}

export function parseHealth(bytes: Uint8Array): DriveHealth {
  const data = asBuffer(bytes);
  const counter = (offset: number) => readUint64(data, offset) + readUint64(data, offset + 8) * 2 ** 64;
  const kelvin = data.readUInt16LE(HealthField.temperature);
  return {
    warnings: WARNINGS.filter((_, bit) => (data[HealthField.criticalWarning] >> bit) & 1),
    temperatureCelsius: kelvin === 0 ? null : kelvin - ZERO_CELSIUS_KELVIN,
    sparePercent: data[HealthField.availableSpare],
    usedPercent: data[HealthField.percentageUsed],
    bytesRead: counter(HealthField.dataUnitsRead) * DATA_UNIT_BYTES,
    bytesWritten: counter(HealthField.dataUnitsWritten) * DATA_UNIT_BYTES,
    powerOnHours: counter(HealthField.powerOnHours),
    unsafeShutdowns: counter(HealthField.unsafeShutdowns),
    mediaErrors: counter(HealthField.mediaErrors),
  };
}

export function* readHealth(admin: Admin): Steps<DriveHealth> {
  return parseHealth(yield* readLog(admin, LogPage.health, HEALTH_BYTES));
}
