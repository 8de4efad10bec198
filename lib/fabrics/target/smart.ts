// The target's SMART log. Its counts are real, and cover the life of the server. Its other values are nominal.
import { nowNs } from '../../base/system.js';
import { IoOp } from '../../nvme/command.js';
import { DATA_UNIT_BYTES, HEALTH_BYTES, HealthField, ZERO_CELSIUS_KELVIN } from '../../nvme/health.js';
import { Status, statusCode } from '../../nvme/status.js';

/** The temperature that the log gives, and the two limits in Identify Controller, which are those of a typical drive. */
export const Kelvin = {
  nominal: ZERO_CELSIUS_KELVIN + 30,
  warning: ZERO_CELSIUS_KELVIN + 70,
  critical: ZERO_CELSIUS_KELVIN + 85,
} as const;

const SPARE_PERCENT = 100;
const SPARE_THRESHOLD_PERCENT = 10;
const HOUR_NS = 3600e9;

/** What all hosts have had the disk do. */
export class SmartCounts {
  readonly #startNs = nowNs();
  #reads = 0;
  #writes = 0;
  #bytesRead = 0;
  #bytesWritten = 0;
  #mediaErrors = 0;

  /** Counts a command that the disk has finished. As on a drive, Write Zeroes and trims are not counted as writes. */
  record(opcode: number, bytes: number, status: number): void {
    if (status !== Status.success) {
      const code = statusCode(status);
      if (code === Status.writeFault || code === Status.unrecoveredRead) this.#mediaErrors++;
    } else if (opcode === IoOp.read) {
      this.#reads++;
      this.#bytesRead += bytes;
    } else if (opcode === IoOp.write) {
      this.#writes++;
      this.#bytesWritten += bytes;
    }
  }

  page(atNs = nowNs()): Buffer {
    const page = Buffer.alloc(HEALTH_BYTES);
    const field = HealthField;
    const count = (offset: number, value: number) => page.writeBigUInt64LE(BigInt(value), offset);
    page.writeUInt16LE(Kelvin.nominal, field.temperature);
    page[field.availableSpare] = SPARE_PERCENT;
    page[field.spareThreshold] = SPARE_THRESHOLD_PERCENT;
    count(field.dataUnitsRead, Math.ceil(this.#bytesRead / DATA_UNIT_BYTES));
    count(field.dataUnitsWritten, Math.ceil(this.#bytesWritten / DATA_UNIT_BYTES));
    count(field.readCommands, this.#reads);
    count(field.writeCommands, this.#writes);
    count(field.powerCycles, 1);
    count(field.powerOnHours, Math.floor((atNs - this.#startNs) / HOUR_NS));
    count(field.mediaErrors, this.#mediaErrors);
    return page;
  }
}
