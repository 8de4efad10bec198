import { invalid, show, unsupported } from '../base/errors.js';
import { type Admin, runOrThrow } from './admin.js';
import { AdminOp, type Command } from './command.js';
import { describeStatus, Status, statusCode } from './status.js';
import type { Steps } from './steps.js';

/** Feature identifiers, the low byte of dword 10. The value is dword 11. */
export const Feature = {
  volatileWriteCache: 0x06,
  queueCount: 0x07,
  interruptCoalescing: 0x08,
  asyncEvents: 0x0b,
  keepAliveTimer: 0x0f,
  hostBehavior: 0x16,
} as const;

/** Asks for `wanted` I/O queue pairs, before any is made. Returns how many the controller grants, which may be more. */
export function* requestQueues(admin: Admin, wanted: number): Steps<number> {
  const command = { opcode: AdminOp.setFeatures, dword10: Feature.queueCount, dword11: (wanted - 1) * 0x10001 };
  const granted = yield* runOrThrow(admin, `grant ${wanted} queues`, command);
  return Math.min(granted & 0xffff, granted >>> 16) + 1;
}

const HOST_BEHAVIOR_BYTES = 512;

/**
 * Turns on Advanced Command Retry, if the controller states any of `retryDelaysMs`. Its statuses can then ask for those
 * delays, until it is reset. A refusal is no fault: the controller then asks for none.
 */
export function* enableAdvancedRetry(admin: Admin, retryDelaysMs: readonly number[]): Steps<void> {
  if (retryDelaysMs.every((delayMs) => delayMs === 0)) return;
  const behavior = Buffer.alloc(HOST_BEHAVIOR_BYTES).fill(1, 0, 1);
  yield* admin.run({ opcode: AdminOp.setFeatures, dword10: Feature.hostBehavior }, behavior);
}

/** A drive's own interrupt coalescing. It covers all of the controller's I/O queues, whoever uses them. */
export interface DriveCoalescing {
  /** The completions to gather for one interrupt: 1 to 256. */
  readonly threshold: number;
  /** The longest that an interrupt is held back: up to 25.5 ms, in steps of 100 µs. 0 turns coalescing off. */
  readonly timeoutNs: number;
}

const TIME_UNIT_NS = 100_000;
const MAX_THRESHOLD = 256;
const MAX_TIME_UNITS = 255;

/** The feature's value. It refuses what a drive cannot hold, where rounding would measure something else. */
export function encodeCoalescing({ threshold, timeoutNs }: DriveCoalescing): number {
  if (!Number.isInteger(threshold) || threshold < 1 || threshold > MAX_THRESHOLD) {
    throw invalid(`the drive's coalescing threshold is ${show(threshold)}`, 'give a whole number from 1 to 256');
  }
  const units = timeoutNs / TIME_UNIT_NS;
  if (typeof timeoutNs !== 'number' || !Number.isInteger(units) || units < 0 || units > MAX_TIME_UNITS) {
    throw invalid(
      `the drive's coalescing timeout is ${show(timeoutNs)} ns`,
      'give a multiple of 100 µs, up to 25.5 ms',
    );
  }
  return (units << 8) | (threshold - 1);
}

const REFUSALS: readonly number[] = [Status.invalidOpcode, Status.invalidField, Status.featureNotChangeable];

function* coalescingCommand(admin: Admin, verb: string, command: Command): Steps<number> {
  const { status, result } = yield* admin.run(command);
  if (status === 0) return result;
  const { cause, cure } = REFUSALS.includes(statusCode(status))
    ? { cause: `NVMe status 0x${status.toString(16)}`, cure: 'the coalesce policy does the same in software' }
    : describeStatus(status);
  throw unsupported(`${admin.name} refuses to ${verb} its interrupt coalescing (feature 08h): ${cause}`, cure);
}

export function* getCoalescing(admin: Admin): Steps<DriveCoalescing> {
  const value = yield* coalescingCommand(admin, 'report', {
    opcode: AdminOp.getFeatures,
    dword10: Feature.interruptCoalescing,
  });
  return { threshold: (value & 0xff) + 1, timeoutNs: ((value >> 8) & 0xff) * TIME_UNIT_NS };
}

/** The drive is not asked to save it, so a reset of the controller undoes it. */
export function coalescingChange(setting: DriveCoalescing): Command {
  return { opcode: AdminOp.setFeatures, dword10: Feature.interruptCoalescing, dword11: encodeCoalescing(setting) };
}

export function* setCoalescing(admin: Admin, setting: DriveCoalescing): Steps<void> {
  yield* coalescingCommand(admin, 'change', coalescingChange(setting));
}
