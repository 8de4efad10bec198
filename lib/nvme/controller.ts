import { codeOf, QpairError, unsupported } from '../base/errors.js';
import { uptimeMs } from '../base/timers.js';
import { pause, type Steps } from './steps.js';

/** Offsets of the registers, which fabrics call properties. `cap`, `asq` and `acq` are 8 bytes, and the rest 4. */
export const Register = {
  cap: 0x00,
  vs: 0x08,
  cc: 0x14,
  csts: 0x1c,
  aqa: 0x24,
  asq: 0x28,
  acq: 0x30,
  crto: 0x68,
} as const;

export const Cc = {
  enable: 1,
  shutdownMask: 3 << 14,
  shutdownNormal: 1 << 14,
  /** The NVM command set, 4 KiB pages, and entries of 64 and 16 bytes. */
  standard: (6 << 16) | (4 << 20),
} as const;

export const Csts = {
  ready: 1,
  fatal: 2,
  shutdownMask: 3 << 2,
  shutdownUnderWay: 1 << 2,
  shutdownComplete: 2 << 2,
  gone: 0xffff_ffff,
} as const;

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
  /** How long it may take to become ready, if it states a longer time for that in CRTO. */
  readonly readyTimeoutMs?: number | undefined;
  readonly doorbellStrideBytes: number;
}

const RESET_CURE = 'reset it or cycle its power';
const TIMEOUT_UNIT_MS = 500;
/** For a controller whose CAP.TO is 0, which none could keep to. */
const UNSTATED_TIMEOUT_MS = 30_000;
/** How long CSTS.CFS may outlast CSTS.RDY in a reset. */
const FATAL_LINGER_MS = 500;
const FIRST_DOORBELL = 0x1000;
const CAP_CONTIGUOUS_QUEUES = 1n << 16n;
const CAP_NVM_COMMAND_SET = 1n << 37n;
const CAP_READY_WITH_MEDIA = 1n << 59n;

function gone(name: string): QpairError {
  return new QpairError('ERR_QPAIR_NVME_REMOVED', `${name} no longer answers`, {
    cure: 'it was removed or has lost power',
  });
}

/** CRTO.CRWMT, which applies because CC.CRIME stays clear. It is 0 if a fabrics controller refuses the property. */
function* readReadyTimeoutMs(registers: Registers): Steps<number> {
  try {
    return ((yield* registers.read32(Register.crto)) & 0xffff) * TIMEOUT_UNIT_MS;
  } catch (error) {
    if (/_NVME_(?!REMOVED)/.test(codeOf(error) ?? '')) return 0;
    throw error;
  }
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
  const timeoutMs = bits(24, 8) * TIMEOUT_UNIT_MS || UNSTATED_TIMEOUT_MS;
  const readyTimeoutMs = (cap & CAP_READY_WITH_MEDIA) === 0n ? 0 : yield* readReadyTimeoutMs(registers);
  return {
    maxQueueEntries: bits(0, 16) + 1,
    timeoutMs,
    // Some drives state less in CRTO than in CAP, which the specification forbids.
    readyTimeoutMs: readyTimeoutMs > timeoutMs ? readyTimeoutMs : undefined,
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

/** Reads CSTS until `reached` accepts it or the time is up, and returns what it read last. */
function* watchStatus(registers: Registers, timeoutMs: number, reached: (csts: number) => boolean): Steps<number> {
  for (const deadlineMs = uptimeMs() + timeoutMs; ; yield) {
    // Taken before the read, so that a thread that was held up looks once more before it gives up.
    const late = uptimeMs() > deadlineMs;
    const csts = yield* registers.read32(Register.csts);
    if (csts === Csts.gone) throw gone(registers.name);
    if (late || reached(csts)) return csts;
  }
}

function stuck({ name }: Registers, action: string, timeoutMs: number, csts: number): QpairError {
  const reason = `${name} did not ${action} in ${timeoutMs} ms (CSTS is 0x${csts.toString(16)})`;
  return new QpairError('ERR_QPAIR_TIMEOUT', reason, { cure: RESET_CURE });
}

function fatal({ name }: Registers, when: string): QpairError {
  return new QpairError('ERR_QPAIR_NVME_FATAL', `${name} reported a fatal error ${when}`, { cure: RESET_CURE });
}

const isReady = (csts: number) => (csts & Csts.ready) !== 0;
const isFatal = (csts: number) => (csts & Csts.fatal) !== 0;
const isReadyOrFatal = (csts: number) => isReady(csts) || isFatal(csts);

export interface ResetWaits {
  /** How long a shutdown that is under way may go on. */
  readonly shutdownMs?: number | undefined;
  /** How long to leave the controller alone after CC.EN is cleared. */
  readonly delayMs?: number | undefined;
}

/**
 * Resets the controller, in whatever state its last owner left it. Afterwards it has no queues, and touches no memory.
 * Returns whether CSTS.CFS is still set.
 */
export function* disableController(
  registers: Registers,
  { timeoutMs, readyTimeoutMs = timeoutMs }: Capabilities,
  { shutdownMs = 0, delayMs = 0 }: ResetWaits = {},
): Steps<boolean> {
  const cc = yield* registers.read32(Register.cc);
  const wasEnabled = (cc & Cc.enable) !== 0;
  // A reset has no defined result during a start, and may lose the cache during a shutdown. So either gets its time to
  // end. If it does not, the reset is still the only thing left to try.
  if ((cc & Cc.shutdownMask) !== 0) {
    yield* watchStatus(registers, shutdownMs, (csts) => (csts & Csts.shutdownMask) !== Csts.shutdownUnderWay);
  } else if (wasEnabled) {
    yield* watchStatus(registers, readyTimeoutMs, isReadyOrFatal);
  }
  const cleared = cc & ~(Cc.enable | Cc.shutdownMask);
  if (cleared !== cc) yield* registers.write32(Register.cc, cleared);
  if (wasEnabled) yield* pause(delayMs);
  const csts = yield* watchStatus(registers, timeoutMs, (csts) => !isReady(csts));
  if (isReady(csts)) throw stuck(registers, 'stop', timeoutMs, csts);
  // A controller that failed while starting never set CSTS.RDY, so only CSTS.CFS shows that its reset is over.
  if (!isFatal(csts) || !wasEnabled) return isFatal(csts);
  return isFatal(yield* watchStatus(registers, FATAL_LINGER_MS, (csts) => !isFatal(csts)));
}

/**
 * Starts a disabled controller. On PCIe, write AQA, ASQ and ACQ first. `wasFatal` says that CSTS.CFS is left over from
 * before, so that it counts only if it outlasts the start.
 */
export function* enableController(
  registers: Registers,
  { timeoutMs, readyTimeoutMs = timeoutMs }: Capabilities,
  wasFatal = false,
): Steps<void> {
  yield* registers.write32(Register.cc, Cc.standard | Cc.enable);
  const csts = yield* watchStatus(registers, readyTimeoutMs, wasFatal ? isReady : isReadyOrFatal);
  if (isFatal(csts)) throw fatal(registers, 'as it started');
  if (!isReady(csts)) throw stuck(registers, 'become ready', readyTimeoutMs, csts);
}

/** Has the controller put its cache on the medium and stop. */
export function* shutDownController(registers: Registers, timeoutMs: number): Steps<void> {
  yield* registers.write32(Register.cc, Cc.standard | Cc.enable | Cc.shutdownNormal);
  const isComplete = (csts: number) => (csts & Csts.shutdownMask) === Csts.shutdownComplete;
  const csts = yield* watchStatus(registers, timeoutMs, (csts) => isComplete(csts) || isFatal(csts));
  if (isComplete(csts)) return;
  throw isFatal(csts) ? fatal(registers, 'as it shut down') : stuck(registers, 'shut down', timeoutMs, csts);
}
