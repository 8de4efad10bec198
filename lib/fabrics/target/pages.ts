// What the target says about itself: the Identify pages and the discovery log.
import { isIPv4 } from 'node:net';
import { packageVersion } from '../../base/version.js';
import { COMMAND_BYTES, COMPLETION_BYTES } from '../../nvme/command.js';
import {
  ControllerField,
  IDENTIFY_BYTES,
  NamespaceField,
  ONCS_DATASET_MANAGEMENT,
  ONCS_WRITE_ZEROES,
  TextBytes,
} from '../../nvme/identify.js';
import { Descriptor } from '../../nvme/namespace-identity.js';
import {
  ADMIN_QUEUE_ENTRIES,
  ANY_CONTROLLER,
  DISCOVERY_NQN,
  DISCOVERY_RECORD_BYTES,
  Discovered,
  DiscoveryEntry,
  DiscoveryHeader,
  DiscoveryText,
  uuidOf,
} from '../connect.js';
import { MAX_DATA_BYTES } from '../pdu.js';
import type { Endpoint } from '../sockets.js';
import {
  ADVISED_ZEROES_BYTES,
  MAX_ASYNC_EVENTS,
  MAX_CAPSULE_DATA_BYTES,
  MAX_IO_QUEUES,
  MAX_QUEUE_ENTRIES,
  NAMESPACE_ID,
} from './limits.js';
import { Kelvin } from './smart.js';
import type { ServedNamespace } from './store.js';

/** NVMe 1.3, as the VS property and Identify spell it. */
export const VERSION = 0x01_03_00;
/** The result of the queue count feature. */
export const QUEUE_COUNT = (MAX_IO_QUEUES - 1) * 0x10001;

const ControllerType = { io: 1, discovery: 2 } as const;
/** Offsets in Identify Controller that only a target has use for. */
const TemperatureField = { wctemp: 266, cctemp: 268 } as const;
const MANY_CONTROLLERS = 2;
const LOG_OFFSETS = 4;
const SGLS_WITH_OFFSETS = 1 | (1 << 20);
const PAGE_BYTES = 4096;
const CAPSULE_UNIT_BYTES = 16;

function firmware(): string {
  try {
    return packageVersion();
  } catch {
    return '';
  }
}

function writePadded(page: Buffer, text: string, offset: number, length: number): void {
  page.write(text.padEnd(length), offset, length);
}

export function controllerPage(nqn: string, id: number, store: ServedNamespace): Buffer {
  const page = Buffer.alloc(IDENTIFY_BYTES);
  const field = ControllerField;
  writePadded(page, uuidOf(nqn).toString('hex'), field.sn, TextBytes.sn);
  writePadded(page, 'qpair', field.mn, TextBytes.mn);
  writePadded(page, firmware(), field.fr, TextBytes.fr);
  page.write(nqn, field.subnqn);
  page.writeUInt16LE(id, field.cntlid);
  page.writeUInt32LE(VERSION, field.ver);
  page[field.cntrltype] = nqn === DISCOVERY_NQN ? ControllerType.discovery : ControllerType.io;
  page[field.mdts] = Math.log2(MAX_DATA_BYTES / PAGE_BYTES);
  page[field.aerl] = MAX_ASYNC_EVENTS - 1;
  page[field.lpa] = LOG_OFFSETS;
  page.writeUInt16LE(1, field.kas);
  page.writeUInt16LE(MAX_QUEUE_ENTRIES, field.maxcmd);
  page.writeUInt32LE(SGLS_WITH_OFFSETS, field.sgls);
  if (nqn === DISCOVERY_NQN) return page;

  page[field.cmic] = MANY_CONTROLLERS;
  // The least and the greatest size of an entry, as two nibbles.
  page[field.sqes] = Math.log2(COMMAND_BYTES) * 0x11;
  page[field.cqes] = Math.log2(COMPLETION_BYTES) * 0x11;
  page.writeUInt32LE(NAMESPACE_ID, field.nn);
  const changes = ONCS_DATASET_MANAGEMENT | (store.canWriteZeroes ? ONCS_WRITE_ZEROES : 0);
  page.writeUInt16LE(store.writable ? changes : 0, field.oncs);
  page.writeUInt16LE(Kelvin.warning, TemperatureField.wctemp);
  page.writeUInt16LE(Kelvin.critical, TemperatureField.cctemp);
  // Without a volatile write cache, a host would send neither flushes nor FUA.
  page[field.vwc] = 1;
  page.writeUInt32LE((COMMAND_BYTES + MAX_CAPSULE_DATA_BYTES) / CAPSULE_UNIT_BYTES, field.ioccsz);
  page.writeUInt32LE(COMPLETION_BYTES / CAPSULE_UNIT_BYTES, field.iorcsz);
  page[field.msdbd] = 1;
  return page;
}

/** The NVM command set's own page of Identify Controller. Its second byte is WZSL, and zeros set no other limit. */
export function commandSetPage(store: ServedNamespace): Buffer {
  return Buffer.of(0, store.writable && store.canWriteZeroes ? Math.log2(ADVISED_ZEROES_BYTES / PAGE_BYTES) : 0);
}

export function namespacePage(store: ServedNamespace): Buffer {
  const page = Buffer.alloc(IDENTIFY_BYTES);
  const field = NamespaceField;
  for (const offset of [field.nsze, field.ncap, field.nuse]) page.writeBigUInt64LE(BigInt(store.blocks), offset);
  // Shared between controllers.
  page[field.nmic] = 1;
  page[field.nsattr] = store.writable ? 0 : 1;
  page[field.lbaf + 2] = Math.log2(store.blockSize);
  return page;
}

export function descriptorsPage(uuid: Buffer): Buffer {
  return Buffer.concat([Buffer.of(Descriptor.uuid, uuid.length, 0, 0), uuid], IDENTIFY_BYTES);
}

/** The whole log: one entry for `nqn` at the address that the host reached, or none. */
export function discoveryLog(nqn: string | undefined, { address, port }: Endpoint): Buffer {
  const log = Buffer.alloc(2 * DISCOVERY_RECORD_BYTES);
  log.writeUInt32LE(1, DiscoveryHeader.generation);
  if (nqn === undefined) return log;
  log.writeUInt32LE(1, DiscoveryHeader.count);
  const entry = log.subarray(DISCOVERY_RECORD_BYTES);
  const field = DiscoveryEntry;
  // A listener on :: sees an IPv4 host at a mapped address.
  const plain = address.replace(/^::ffff:(?=\d+\.)/, '');
  entry[field.transport] = Discovered.tcp;
  entry[field.family] = isIPv4(plain) ? Discovered.ipv4 : Discovered.ipv6;
  entry[field.kind] = Discovered.storage;
  entry[field.requirements] = Discovered.flowControlOptional;
  entry.writeUInt16LE(1, field.portId);
  entry.writeUInt16LE(ANY_CONTROLLER, field.controllerId);
  entry.writeUInt16LE(ADMIN_QUEUE_ENTRIES, field.adminQueueEntries);
  writePadded(entry, String(port), field.port, DiscoveryText.port);
  writePadded(entry, plain, field.address, DiscoveryText.address);
  entry.write(nqn, field.nqn);
  return log;
}
