import type { Failure } from '../base/errors.js';

/** The statuses that qpair sends or acts on: the type in bits 10:8, and the code below it. */
export const Status = {
  success: 0x000,
  invalidOpcode: 0x001,
  invalidField: 0x002,
  dataTransferError: 0x004,
  internalError: 0x006,
  abortRequested: 0x007,
  abortedQueueDeleted: 0x008,
  invalidNamespace: 0x00b,
  commandSequenceError: 0x00c,
  dataLengthInvalid: 0x00f,
  sglTypeInvalid: 0x011,
  sanitizeInProgress: 0x01d,
  writeProtected: 0x020,
  interrupted: 0x021,
  transientTransportError: 0x022,
  mediaNotReady: 0x024,
  outOfRange: 0x080,
  capacityExceeded: 0x081,
  namespaceNotReady: 0x082,
  formatInProgress: 0x084,
  asyncEventLimit: 0x105,
  invalidLogPage: 0x109,
  featureNotChangeable: 0x10e,
  writeFault: 0x280,
  unrecoveredRead: 0x281,
} as const;

export const DO_NOT_RETRY = 0x4000;

/** A status without its retry and "more" bits, to compare with `Status`. */
export function statusCode(status: number): number {
  return status & 0x7ff;
}

const CHECK_HEALTH = 'check the drive with "nvme smart-log"';
const OPEN_AGAIN = 'the namespace may have been changed or detached, so open it again';
const NOT_OFFERED = 'the controller does not offer what was asked';
const RETRY = 'try again';
const WRITE_IN_ORDER =
  'write each zone in order, within its capacity; to start one again, close the disk and run "blkzone reset"';
const CHECK_LINK = 'check the kernel log and the connection to the drive';

// Each row: the end of the error's code, the status in words, and the cure.
const NAMES = new Map<number, readonly [string, string, string]>([
  [Status.invalidOpcode, ['INVALID_OPCODE', 'invalid opcode', NOT_OFFERED]],
  [Status.invalidField, ['INVALID_FIELD', 'invalid field in the command', NOT_OFFERED]],
  [Status.dataTransferError, ['TRANSFER', 'data transfer error', CHECK_LINK]],
  [0x005, ['ABORTED', 'aborted for a loss of power', CHECK_LINK]],
  [Status.internalError, ['INTERNAL', 'internal error', CHECK_HEALTH]],
  [Status.abortRequested, ['ABORTED', 'aborted on request', RETRY]],
  [Status.abortedQueueDeleted, ['ABORTED', 'aborted because its queue was deleted', RETRY]],
  [Status.invalidNamespace, ['INVALID_NAMESPACE', 'invalid namespace or format', OPEN_AGAIN]],
  [Status.commandSequenceError, ['SEQUENCE', 'command out of sequence', 'open the drive again']],
  [Status.dataLengthInvalid, ['TRANSFER', 'wrong data length', OPEN_AGAIN]],
  [Status.sglTypeInvalid, ['TRANSFER', 'invalid SGL type', NOT_OFFERED]],
  [0x013, ['TRANSFER', 'invalid PRP offset', OPEN_AGAIN]],
  [0x015, ['DENIED', 'operation denied', 'check that the drive is unlocked']],
  [Status.sanitizeInProgress, ['NOT_READY', 'sanitize in progress', 'wait for it to end']],
  [Status.writeProtected, ['READ_ONLY', 'the namespace is write-protected', 'make it writable, or only read']],
  [Status.interrupted, ['ABORTED', 'command interrupted', RETRY]],
  [Status.transientTransportError, ['TRANSFER', 'transient transport error', RETRY]],
  [Status.mediaNotReady, ['NOT_READY', 'the medium is not ready', RETRY]],
  [Status.outOfRange, ['OUT_OF_RANGE', 'block out of range', OPEN_AGAIN]],
  [Status.capacityExceeded, ['NO_SPACE', 'capacity exceeded', 'trim blocks that are not needed']],
  [Status.namespaceNotReady, ['NOT_READY', 'the namespace is not ready', RETRY]],
  [0x083, ['RESERVED', 'reservation conflict', 'another host holds it: see "nvme resv-report"']],
  [Status.formatInProgress, ['NOT_READY', 'format in progress', 'wait for it to end']],
  [0x101, ['INVALID_QUEUE', 'invalid queue identifier', 'use fewer queues']],
  [0x102, ['INVALID_QUEUE', 'invalid queue size', 'lower the depth']],
  [0x108, ['INVALID_QUEUE', 'invalid interrupt vector', 'use fewer queues']],
  [Status.invalidLogPage, ['INVALID_FIELD', 'invalid log page', NOT_OFFERED]],
  [Status.featureNotChangeable, ['NOT_CHANGEABLE', 'the feature cannot be changed', NOT_OFFERED]],
  [0x1b8, ['STATUS', 'the transfer crosses the end of a zone', WRITE_IN_ORDER]],
  [0x1b9, ['STATUS', 'the zone is full', WRITE_IN_ORDER]],
  [0x1bc, ['STATUS', "the write is not at its zone's write pointer", WRITE_IN_ORDER]],
  [Status.writeFault, ['WRITE_FAULT', 'write fault', CHECK_HEALTH]],
  [Status.unrecoveredRead, ['READ_ERROR', 'unrecovered read error', CHECK_HEALTH]],
  [0x282, ['INTEGRITY', 'guard check failed', CHECK_HEALTH]],
  [0x283, ['INTEGRITY', 'application tag check failed', CHECK_HEALTH]],
  [0x284, ['INTEGRITY', 'reference tag check failed', CHECK_HEALTH]],
  [0x286, ['DENIED', 'access denied', 'check that the drive is unlocked']],
  [0x287, ['UNWRITTEN', 'the block is deallocated or unwritten', 'write it before reading it']],
  [0x371, ['ABORTED', 'aborted by the host', 'the controller was reset or removed: check the kernel log']],
]);

// By the status's type, for a code with no row of its own.
const TYPES = new Map<number, readonly [string, string, string]>([
  [2, ['MEDIA', 'media error', CHECK_HEALTH]],
  [3, ['PATH', 'path error', CHECK_LINK]],
]);

/** The failure that a status stands for. Its code starts with `ERR_QPAIR_NVME_`. */
export function describeStatus(status: number): Failure {
  const code = statusCode(status);
  const [name, words, cure] = NAMES.get(code) ??
    TYPES.get(code >> 8) ?? ['STATUS', 'the command failed', 'see "nvme error-log"'];
  return { code: `ERR_QPAIR_NVME_${name}`, cause: `${words} (NVMe status 0x${status.toString(16)})`, cure };
}
