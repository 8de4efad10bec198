import { codeOf, QpairError, unsupported } from '../base/errors.js';
import { type Admin, runOrThrow, runPatiently } from './admin.js';
import { asBuffer, readText, readUint64 } from './bytes.js';
import { AdminOp, MAX_BLOCKS } from './command.js';
import type { Steps } from './steps.js';

export const IDENTIFY_BYTES = 4096;

/** What Identify returns: its CNS value. */
export const Cns = { namespace: 0, controller: 1, activeNamespaces: 2, descriptors: 3 } as const;

/** Offsets in Identify Controller, by the specification's names. */
export const ControllerField = {
  vid: 0,
  sn: 4,
  mn: 24,
  fr: 64,
  cmic: 76,
  mdts: 77,
  cntlid: 78,
  ver: 80,
  rtd3e: 88,
  cntrltype: 111,
  crdt: 128,
  acl: 258,
  aerl: 259,
  lpa: 261,
  hmpre: 272,
  hmmin: 276,
  kas: 320,
  sqes: 512,
  cqes: 513,
  maxcmd: 514,
  nn: 516,
  oncs: 520,
  vwc: 525,
  sgls: 536,
  subnqn: 768,
  ioccsz: 1792,
  iorcsz: 1796,
  icdoff: 1800,
  msdbd: 1803,
} as const;
export const TextBytes = { sn: 20, mn: 40, fr: 8, subnqn: 256 } as const;
export const ONCS_DATASET_MANAGEMENT = 1 << 2;
export const ONCS_WRITE_ZEROES = 1 << 3;

/** Offsets in Identify Namespace. Each format at `lbaf` is 4 bytes: metadata size (2), block shift, performance. */
export const NamespaceField = {
  nsze: 0,
  ncap: 8,
  nuse: 16,
  nlbaf: 25,
  flbas: 26,
  dps: 29,
  nmic: 30,
  dlfeat: 33,
  noiob: 46,
  nsattr: 99,
  nguid: 104,
  lbaf: 128,
} as const;

export interface ControllerIdentity {
  readonly vendorId: number;
  readonly serial: string;
  readonly model: string;
  readonly firmware: string;
  /** Such as `1.4.0`. */
  readonly version: string;
  readonly controllerId: number;
  readonly subsystemNqn: string;
  /** Infinity if the controller states no limit. */
  readonly maxTransferBytes: number;
  /** The highest namespace id that it can have. */
  readonly maxNamespaceId: number;
  readonly canDeallocate: boolean;
  readonly canWriteZeroes: boolean;
  readonly volatileWriteCache: boolean;
  /** How long a shutdown may take; 0 if it does not say. */
  readonly shutdownMs: number;
  /**
   * The three delays that a status can ask for before a retry (CRDT1 to CRDT3). A controller asks for one only if the
   * host has enabled Advanced Command Retry in the Host Behavior Support feature.
   */
  readonly retryDelaysMs: readonly number[];
  /** The host memory buffer that it would like (HMPRE), and the least that it can use (HMMIN); 0 if it wants none. */
  readonly preferredHostMemoryBytes: number;
  readonly minHostMemoryBytes: number;
  /** The granularity of the keep-alive timer (KAS). This field and those below it matter only for fabrics. */
  readonly keepAliveUnitMs: number;
  readonly maxCommands: number;
  /** How much data fits in an I/O command's capsule, and how far after the command it starts. */
  readonly capsuleDataBytes: number;
  readonly capsuleDataOffset: number;
}

export interface Namespace {
  readonly id: number;
  readonly sizeBytes: number;
  readonly blockSize: number;
  readonly blockShift: number;
  readonly writeProtected: boolean;
  /** A transfer is fastest if it crosses no multiple of this many blocks (NOIOB); 0 if there is no such boundary. */
  readonly boundaryBlocks: number;
}

const MIN_PAGE_BYTES = 4096;

export function parseController(bytes: Uint8Array): ControllerIdentity {
  const data = asBuffer(bytes);
  const field = ControllerField;
  const text = (name: keyof typeof TextBytes) => readText(data, field[name], TextBytes[name]);
  return {
    vendorId: data.readUInt16LE(field.vid),
    serial: text('sn'),
    model: text('mn'),
    firmware: text('fr'),
    version: `${data.readUInt16LE(field.ver + 2)}.${data[field.ver + 1]}.${data[field.ver]}`,
    controllerId: data.readUInt16LE(field.cntlid),
    subsystemNqn: text('subnqn'),
    // MDTS counts the controller's smallest pages, which are never under 4 KiB.
    maxTransferBytes: data[field.mdts] === 0 ? Infinity : MIN_PAGE_BYTES * 2 ** data[field.mdts],
    maxNamespaceId: data.readUInt32LE(field.nn),
    canDeallocate: (data.readUInt16LE(field.oncs) & ONCS_DATASET_MANAGEMENT) !== 0,
    canWriteZeroes: (data.readUInt16LE(field.oncs) & ONCS_WRITE_ZEROES) !== 0,
    volatileWriteCache: (data[field.vwc] & 1) !== 0,
    shutdownMs: Math.ceil(data.readUInt32LE(field.rtd3e) / 1000),
    retryDelaysMs: [0, 2, 4].map((offset) => data.readUInt16LE(field.crdt + offset) * 100),
    preferredHostMemoryBytes: data.readUInt32LE(field.hmpre) * MIN_PAGE_BYTES,
    minHostMemoryBytes: data.readUInt32LE(field.hmmin) * MIN_PAGE_BYTES,
    keepAliveUnitMs: data.readUInt16LE(field.kas) * 100,
    maxCommands: data.readUInt16LE(field.maxcmd),
    capsuleDataBytes: Math.max(0, data.readUInt32LE(field.ioccsz) * 16 - 64),
    capsuleDataOffset: data.readUInt16LE(field.icdoff) * 16,
  };
}

const MIN_BLOCK_SHIFT = 9;
const MAX_BLOCK_SHIFT = 16;
const REFORMAT = 'pick a plain format from "nvme id-ns -H" and apply it with "nvme format", which erases the namespace';
const FLBAS_EXTENDED = 1 << 4;
const PROTECTION_BYTES = 8;

/** The kernel's block device for a local namespace, which a refusal offers in its place. A remote one has none. */
export interface BlockDeviceHint {
  /** Its path, or words that say how to get it. */
  readonly name: string;
  /** True if the kernel is known to give it 0 bytes. */
  readonly isEmpty?: boolean;
}

/**
 * Linux drives metadata that has a buffer of its own. It drives metadata within the blocks only if that is protection
 * information alone, which the controller then adds and strips. Over TCP it drives neither.
 */
function metadataCure(linuxDrivesIt: boolean, blockDevice: BlockDeviceHint | undefined): string {
  if (blockDevice === undefined) return `have the target export it without metadata, or ${REFORMAT}`;
  if (linuxDrivesIt && !blockDevice.isEmpty) return `the kernel drives this format, so use ${blockDevice.name}`;
  return `no other path drives this format, so ${REFORMAT}`;
}

/** Refuses, by name, a format that qpair cannot drive. `name` is the controller's. */
export function parseNamespace(bytes: Uint8Array, id: number, name: string, blockDevice?: BlockDeviceHint): Namespace {
  const data = asBuffer(bytes);
  const field = NamespaceField;
  const refuse = (why: string, cure = REFORMAT) => unsupported(`namespace ${id} of ${name} ${why}`, cure);
  // FLBAS has the low four bits of the format's index in bits 3:0, and the high two in bits 6:5.
  const index = (data[field.flbas] & 0x0f) | ((data[field.flbas] & 0x60) >> 1);
  if (index > data[field.nlbaf]) throw refuse(`uses format ${index}, which it does not list`);
  const metadataBytes = data.readUInt16LE(field.lbaf + index * 4);
  const blockShift = data[field.lbaf + index * 4 + 2];
  const protection = data[field.dps] & 7;
  if (protection !== 0 || metadataBytes !== 0) {
    const isApart = (data[field.flbas] & FLBAS_EXTENDED) === 0;
    const isProtectionAlone = protection !== 0 && metadataBytes === PROTECTION_BYTES;
    const metadata = `${metadataBytes} bytes of metadata ${isApart ? 'a block' : 'within each block'}`;
    const why = protection === 0 ? metadata : `type ${protection} protection information, in ${metadata}`;
    throw refuse(`has ${why}`, metadataCure(isApart || isProtectionAlone, blockDevice));
  }
  if (blockShift < MIN_BLOCK_SHIFT || blockShift > MAX_BLOCK_SHIFT) {
    throw refuse(`has blocks of 2^${blockShift} bytes, and qpair drives 512 B to 64 KiB`);
  }
  const blockSize = 2 ** blockShift;
  const sizeBytes = readUint64(data, field.nsze) * blockSize;
  if (sizeBytes > Number.MAX_SAFE_INTEGER) throw refuse('holds 8 PiB or more', 'use a smaller namespace');
  const writeProtected = (data[field.nsattr] & 1) !== 0;
  return { id, sizeBytes, blockSize, blockShift, writeProtected, boundaryBlocks: data.readUInt16LE(field.noiob) };
}

/** The most that one read or write command may move. */
export function transferLimit(controller: ControllerIdentity, namespace: Namespace): number {
  return Math.min(controller.maxTransferBytes, MAX_BLOCKS * namespace.blockSize, 2 ** 30);
}

/** `Device.boundaryBytes` for a namespace. As in Linux, a boundary that is not a power of two is ignored. */
export function transferBoundary({ boundaryBlocks, blockSize }: Namespace): number | undefined {
  const isPowerOfTwo = boundaryBlocks > 0 && (boundaryBlocks & (boundaryBlocks - 1)) === 0;
  return isPowerOfTwo ? Math.min(boundaryBlocks * blockSize, 2 ** 30) : undefined;
}

/** The most that one Write Zeroes command may cover, which by default is what a write may. It is 0 if there is none. */
export function zeroesLimit(controller: ControllerIdentity, namespace: Namespace): number {
  return controller.canWriteZeroes ? transferLimit(controller, namespace) : 0;
}

/** The page, or undefined if the controller refuses it. */
function* tryIdentify(admin: Admin, cns: number, namespaceId: number): Steps<Buffer | undefined> {
  const data = Buffer.alloc(IDENTIFY_BYTES);
  const command = { opcode: AdminOp.identify, namespaceId, dword10: cns };
  const { status } = yield* runPatiently(admin, 'identify its namespace', command, data);
  return status === 0 ? data : undefined;
}

/** The whole page of Identify Controller, for a caller that needs more of it than `ControllerIdentity` holds. */
export function* readControllerPage(admin: Admin): Steps<Buffer> {
  const page = Buffer.alloc(IDENTIFY_BYTES);
  yield* runOrThrow(admin, 'identify itself', { opcode: AdminOp.identify, dword10: Cns.controller }, page);
  return page;
}

export function* identifyController(admin: Admin): Steps<ControllerIdentity> {
  return parseController(yield* readControllerPage(admin));
}

/** The most namespaces that a message lists. */
export const MAX_NAMESPACES_SHOWN = 16;

/** The ids in a page of the active namespace list. */
export function parseNamespaceList(page: Buffer): number[] {
  return Array.from({ length: IDENTIFY_BYTES / 4 }, (_, index) => page.readUInt32LE(4 * index)).filter((id) => id > 0);
}

function* missingNamespace(admin: Admin, id: number): Steps<QpairError> {
  const page = yield* tryIdentify(admin, Cns.activeNamespaces, 0);
  const ids = page === undefined ? [] : parseNamespaceList(page).slice(0, MAX_NAMESPACES_SHOWN);
  const cure = ids.length === 0 ? 'create and attach one' : `use ${ids.join(', ')}`;
  return new QpairError('ERR_QPAIR_NVME_INVALID_NAMESPACE', `${admin.name} has no active namespace ${id}`, { cure });
}

const DESCRIPTOR_HEADER_BYTES = 4;
const COMMAND_SET_DESCRIPTOR = 4;
const COMMAND_SETS = ['NVM', 'key-value', 'zoned'];

/** 0 is NVM, which is also the answer where the descriptors cannot be read: before NVMe 1.3, or without root. */
function* commandSet(admin: Admin, id: number): Steps<number> {
  let descriptors: Buffer | undefined;
  try {
    descriptors = yield* tryIdentify(admin, Cns.descriptors, id);
  } catch (error) {
    if (codeOf(error) !== 'EACCES') throw error;
  }
  if (descriptors === undefined) return 0;
  for (let at = 0; at + DESCRIPTOR_HEADER_BYTES < descriptors.length && descriptors[at + 1] !== 0; ) {
    if (descriptors[at] === COMMAND_SET_DESCRIPTOR) return descriptors[at + DESCRIPTOR_HEADER_BYTES];
    at += DESCRIPTOR_HEADER_BYTES + descriptors[at + 1];
  }
  return 0;
}

/** Throws for a namespace that is missing, or that qpair cannot drive. */
export function* identifyNamespace(admin: Admin, id: number, blockDevice?: BlockDeviceHint): Steps<Namespace> {
  const data = yield* tryIdentify(admin, Cns.namespace, id);
  if (data === undefined || readUint64(data, NamespaceField.nsze) === 0) throw yield* missingNamespace(admin, id);
  const set = yield* commandSet(admin, id);
  if (set !== 0) {
    const kind = COMMAND_SETS[set] ?? `0x${set.toString(16)}`;
    const block = blockDevice?.name ?? 'the block device that "nvme connect" makes';
    const cure =
      kind === 'zoned' && !blockDevice?.isEmpty
        ? `use ${block}, which can be read anywhere, and written in order within each zone`
        : 'use an ordinary NVM namespace';
    throw unsupported(`namespace ${id} of ${admin.name} uses the ${kind} command set`, cure);
  }
  return parseNamespace(data, id, admin.name, blockDevice);
}
