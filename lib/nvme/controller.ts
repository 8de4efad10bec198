import { QpairError, unsupported } from '../base/errors.js';
import { uptimeMs } from '../base/timers.js';
import type { Steps } from './steps.js';

/** Offsets of the registers, which fabrics call properties. `cap`, `asq` and `acq` are 8 bytes, and the rest 4. */
export const Register = { cap: 0x00, vs: 0x08, cc: 0x14, csts: 0x1c, aqa: 0x24, asq: 0x28, acq: 0x30 } as const;

export const Cc = {
  enable: 1,
  shutdownMask: 3 << 14,
  shutdownNormal: 1 << 14,
  /** The NVM command set, 4 KiB pages, and entries of 64 and 16 bytes. */
  standard: (6 << 16) | (4 << 20),
} as const;

export const Csts = { ready: 1, fatal: 2, shutdownMask: 3 << 2, shutdownComplete: 2 << 2, gone: 0xffff_ffff } as const;

/** A controller's registers, however they are reached. */
export interface Registers {
  /** How messages name the controller. */
  readonly name: string;
  /** Unsigned. */
  read32(offset: number): Steps<number>;
  read64(offset: number): Steps<bigint>;
  write32(offset: number, value: number): Steps<void>;
}

export interface Capabilities {
  /** The entries of the largest queue. On PCIe, one of them always stays empty. */
  readonly maxQueueEntries: number;
  /** How long the controller may take to become ready, or to stop. */
  readonly timeoutMs: number;
  readonly doorbellStrideBytes: number;
}

const RESET_CURE = 'reset it or cycle its power';
const TIMEOUT_UNIT_MS = 500;
const MIN_SHUTDOWN_MS = 10_000;
const FIRST_DOORBELL = 0x1000;
const CAP_CONTIGUOUS_QUEUES = 1n << 16n;
const CAP_NVM_COMMAND_SET = 1n << 37n;

function gone(name: string): QpairError {
  return new QpairError('ERR_QPAIR_NVME_REMOVED', `${name} no longer answers`, {
    cure: 'it was removed or has lost power',
  });
}

/** Refuses a controller that qpair cannot drive. */
export function* readCapabilities(registers: Registers): Steps<Capabilities> {
  const cap = yield* registers.read64(Register.cap);
  const bits = (first: number, count: number) => Number(BigInt.asUintN(count, cap >> BigInt(first)));
  if (bits(0, 32) === Csts.gone) throw gone(registers.name);
  if ((cap & CAP_NVM_COMMAND_SET) === 0n) {
    throw unsupported(`${registers.name} lacks the NVM command set`, 'use a controller that stores blocks');
  }
  if (bits(48, 4) !== 0) {
    throw unsupported(`${registers.name} needs pages of ${4 << bits(48, 4)} KiB, not 4`, "use the kernel's driver");
  }
  return {
    maxQueueEntries: bits(0, 16) + 1,
    timeoutMs: Math.max(1, bits(24, 8)) * TIMEOUT_UNIT_MS,
    doorbellStrideBytes: 4 << bits(32, 4),
  };
}

/** Encodes the CAP register for a controller that qpair emulates, such as that of its NVMe/TCP target. */
export function encodeCapabilities({ maxQueueEntries, timeoutMs, doorbellStrideBytes }: Capabilities): bigint {
  const timeout = BigInt(Math.ceil(timeoutMs / TIMEOUT_UNIT_MS));
  const stride = BigInt(Math.log2(doorbellStrideBytes / 4));
  return BigInt(maxQueueEntries - 1) | CAP_CONTIGUOUS_QUEUES | (timeout << 24n) | (stride << 32n) | CAP_NVM_COMMAND_SET;
}

export function doorbellOffset(capabilities: Capabilities, queueId: number, kind: 'submission' | 'completion'): number {
  return FIRST_DOORBELL + (2 * queueId + (kind === 'completion' ? 1 : 0)) * capabilities.doorbellStrideBytes;
}

/** Reads CSTS until `reached` accepts it, and returns it. */
function* awaitStatus(
  registers: Registers,
  action: string,
  timeoutMs: number,
  reached: (csts: number) => boolean,
): Steps<number> {
  const deadlineMs = uptimeMs() + timeoutMs;
  for (;;) {
    // Taken before the read, so that a thread that was held up looks once more before it gives up.
    const late = uptimeMs() > deadlineMs;
    const csts = yield* registers.read32(Register.csts);
    if (csts === Csts.gone) throw gone(registers.name);
    if (reached(csts)) return csts;
    if (late) {
      const state = `CSTS is 0x${csts.toString(16)}`;
      const reason = `${registers.name} did not ${action} in ${timeoutMs} ms (${state})`;
      throw new QpairError('ERR_QPAIR_TIMEOUT', reason, { cure: RESET_CURE });
    }
    yield;
  }
}

const readyOrFatal = (csts: number) => (csts & (Csts.ready | Csts.fatal)) !== 0;

/** Resets the controller. Afterwards it has no queues, and touches no memory. */
export function* disableController(registers: Registers, { timeoutMs }: Capabilities): Steps<void> {
  const cc = yield* registers.read32(Register.cc);
  if ((cc & Cc.enable) !== 0) {
    // Clearing EN on a controller that is still starting has no defined result.
    yield* awaitStatus(registers, 'finish starting', timeoutMs, readyOrFatal);
    yield* registers.write32(Register.cc, cc & ~(Cc.enable | Cc.shutdownMask));
  }
  // A controller that failed while starting never set CSTS.RDY, so the reset is over only once CSTS.CFS is clear too.
  yield* awaitStatus(registers, 'stop', timeoutMs, (csts) => !readyOrFatal(csts));
}

/** Starts a disabled controller. On PCIe, write AQA, ASQ and ACQ first. */
export function* enableController(registers: Registers, { timeoutMs }: Capabilities): Steps<void> {
  yield* registers.write32(Register.cc, Cc.standard | Cc.enable);
  const csts = yield* awaitStatus(registers, 'become ready', timeoutMs, readyOrFatal);
  if ((csts & Csts.fatal) !== 0) {
    throw new QpairError('ERR_QPAIR_NVME_FATAL', `${registers.name} reported a fatal error as it started`, {
      cure: RESET_CURE,
    });
  }
}

/** Has the controller put its cache on the medium and stop. `shutdownMs` is from its identity. */
export function* shutDownController(registers: Registers, shutdownMs: number): Steps<void> {
  yield* registers.write32(Register.cc, Cc.standard | Cc.enable | Cc.shutdownNormal);
  const complete = (csts: number) => (csts & Csts.shutdownMask) === Csts.shutdownComplete;
  yield* awaitStatus(registers, 'shut down', Math.max(shutdownMs, MIN_SHUTDOWN_MS), complete);
}
