// What tells one NVMe namespace from every other, however it is reached.
import type { Admin } from './admin.js';
import { AdminOp } from './command.js';
import { Cns, type ControllerIdentity, IDENTIFY_BYTES, NamespaceField } from './identify.js';
import type { Steps } from './steps.js';

/** The kinds of identifier in Identify's list of descriptors. */
export const Descriptor = { eui64: 1, nguid: 2, uuid: 3 } as const;
export const UUID_BYTES = 16;
const DESCRIPTOR_HEADER_BYTES = 4;
const NGUID_BYTES = 16;
const EUI64_BYTES = 8;

export function formatUuid(uuid: Buffer): string {
  return uuid.toString('hex').replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

/**
 * From a namespace's `wwid`, as Linux spells it. Some makers give many drives one EUI, so the serial number joins it.
 */
export function identityOfWwid(wwid: string, serial: string): string {
  return wwid.startsWith('eui.') ? `${wwid} ${serial}` : wwid;
}

function findDescriptor(list: Buffer, kind: number): Buffer | undefined {
  for (let at = 0; at + DESCRIPTOR_HEADER_BYTES < list.length && list[at + 1] !== 0; ) {
    const start = at + DESCRIPTOR_HEADER_BYTES;
    const end = start + list[at + 1];
    if (list[at] === kind) return list.subarray(start, end);
    at = end;
  }
  return undefined;
}

function* identifyOrZeros(admin: Admin, cns: number, namespaceId: number): Steps<Buffer> {
  const data = Buffer.alloc(IDENTIFY_BYTES);
  yield* admin.run({ opcode: AdminOp.identify, namespaceId, dword10: cns }, data);
  return data;
}

function isSet(identifier: Buffer | undefined): identifier is Buffer {
  return identifier?.some((byte) => byte !== 0) ?? false;
}

/**
 * Asks the controller. It prefers the identifiers that Linux does, so that a drive is the same with or without Linux.
 */
export function* namespaceIdentity(admin: Admin, controller: ControllerIdentity, id: number): Steps<string> {
  // A controller from before NVMe 1.3 refuses this page.
  const list = yield* identifyOrZeros(admin, Cns.descriptors, id);
  const uuid = findDescriptor(list, Descriptor.uuid);
  if (isSet(uuid) && uuid.length === UUID_BYTES) return `uuid.${formatUuid(uuid)}`;
  const fields = (yield* identifyOrZeros(admin, Cns.namespace, id)).subarray(NamespaceField.nguid);
  const eui = [
    findDescriptor(list, Descriptor.nguid),
    fields.subarray(0, NGUID_BYTES),
    findDescriptor(list, Descriptor.eui64),
    fields.subarray(NGUID_BYTES, NGUID_BYTES + EUI64_BYTES),
  ].find(isSet);
  const { vendorId, serial, model } = controller;
  if (eui !== undefined) return identityOfWwid(`eui.${eui.toString('hex')}`, serial);
  const [serialHex, modelHex] = [serial, model].map((text) => Buffer.from(text).toString('hex'));
  return `nvme.${vendorId.toString(16).padStart(4, '0')}-${serialHex}-${modelHex}-${id.toString(16).padStart(8, '0')}`;
}
