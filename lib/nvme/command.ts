import { byOp, type Op } from '../base/operations.js';
import { asBuffer } from './bytes.js';

// In both sets, the low two bits of an opcode give the direction of its data: 1 to the controller, 2 from it.
export const AdminOp = {
  deleteSubmissionQueue: 0x00,
  createSubmissionQueue: 0x01,
  getLogPage: 0x02,
  deleteCompletionQueue: 0x04,
  createCompletionQueue: 0x05,
  identify: 0x06,
  abort: 0x08,
  setFeatures: 0x09,
  getFeatures: 0x0a,
  asyncEventRequest: 0x0c,
  keepAlive: 0x18,
  fabrics: 0x7f,
} as const;

/** native/nvme/command.h builds these on the hot path. */
export const IoOp = { flush: 0x00, write: 0x01, read: 0x02, writeZeroes: 0x08, datasetManagement: 0x09 } as const;

/** The I/O command that carries each operation. */
export const OPCODES = byOp<number>({
  read: IoOp.read,
  write: IoOp.write,
  flush: IoOp.flush,
  trim: IoOp.datasetManagement,
  writeZeroes: IoOp.writeZeroes,
});

/** The operation of an I/O command; undefined if qpair has none for it. */
export function opOf(opcode: number): Op | undefined {
  const op = OPCODES.indexOf(opcode);
  return op < 0 ? undefined : (op as Op);
}

export const ALL_NAMESPACES = 0xffff_ffff;

export const COMMAND_BYTES = 64;
/** Offsets in a submission queue entry. A read or write has its first block in dwords 10 and 11. */
export const CommandField = {
  opcode: 0,
  flags: 1,
  id: 2,
  namespaceId: 4,
  /** Two PRP entries, or one SGL descriptor. */
  data: 24,
  dword10: 40,
  dword11: 44,
  dword12: 48,
  dword13: 52,
} as const;

export const COMPLETION_BYTES = 16;
/** Offsets in a completion queue entry. Bit 0 of `status` is the phase. */
export const CompletionField = { result: 0, resultHigh: 4, queueHead: 8, queueId: 10, id: 12, status: 14 } as const;

/** Dword 12 of a read or write holds this bit, and the number of blocks less one. */
export const FORCE_UNIT_ACCESS = 1 << 30;
export const MAX_BLOCKS = 0x10000;

/** Dword 11 of Dataset Management holds this bit, and dword 10 the number of ranges less one. */
export const DEALLOCATE = 1 << 2;
export const RANGE_BYTES = 16;
export const RangeField = { blocks: 4, firstBlock: 8 } as const;

/** The part of a command that does not depend on the transport. What is left out is 0. */
export interface Command {
  readonly opcode: number;
  readonly namespaceId?: number;
  readonly dword10?: number;
  readonly dword11?: number;
  readonly dword12?: number;
  readonly dword13?: number;
}

export interface Completion {
  /** 15 bits, without the phase. 0 is success. */
  readonly status: number;
  /** Dword 0. */
  readonly result: number;
}

const DWORDS = ['namespaceId', 'dword10', 'dword11', 'dword12', 'dword13'] as const;

/** A submission queue entry, whose flags and data pointer the transport then fills in. */
export function encodeCommand(command: Command, id: number): Buffer {
  const entry = Buffer.alloc(COMMAND_BYTES);
  entry[CommandField.opcode] = command.opcode;
  entry.writeUInt16LE(id, CommandField.id);
  for (const name of DWORDS) entry.writeUInt32LE((command[name] ?? 0) >>> 0, CommandField[name]);
  return entry;
}

export function decodeCommand(bytes: Uint8Array): Required<Command> & { id: number } {
  const entry = asBuffer(bytes);
  const [namespaceId, dword10, dword11, dword12, dword13] = DWORDS.map((name) =>
    entry.readUInt32LE(CommandField[name]),
  );
  const id = entry.readUInt16LE(CommandField.id);
  return { opcode: entry[CommandField.opcode], id, namespaceId, dword10, dword11, dword12, dword13 };
}
