// The commands that fabrics add to NVMe, and the names that they carry.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { invalid, show } from '../base/errors.js';
import type { Check } from '../base/input/check.js';
import { formatUuid, UUID_BYTES } from '../nvme/namespace-identity.js';

export const DEFAULT_PORT = 4420;
export const DISCOVERY_NQN = 'nqn.2014-08.org.nvmexpress.discovery';

/** The fabrics command types (FCTYPE). The type is in byte 4 of the SQE, where other commands have their NSID. */
export const FabricsOp = {
  setProperty: 0,
  connect: 1,
  getProperty: 4,
  authenticationSend: 5,
  authenticationReceive: 6,
} as const;
/** Dword 10 of a property command. Dword 11 is the offset, and dword 12 the value to set. */
export const EIGHT_BYTES = 1;

// Connect has the queue's id in the top half of dword 10, its size less one in the bottom half of dword 11, and the
// keep-alive timeout, in ms, in dword 12.
/** In dword 11. It lets the last C2HData of a read stand for the response. */
export const NO_FLOW_CONTROL = 4 << 16;
export const ConnectData = { hostId: 0, controllerId: 16, subsystemNqn: 256, hostNqn: 512, bytes: 1024 } as const;
/** Offsets in the Connect command, for a refusal to point at. */
export const ConnectField = { queueId: 42, queueSize: 44 } as const;
export const ConnectStatus = { format: 0x180, busy: 0x181, invalidParameter: 0x182, invalidHost: 0x184 } as const;
/** The result of `invalidParameter` is the offset of the field, with this bit if it lies in the data. */
export const IN_CONNECT_DATA = 1 << 16;
/** Bits of a successful Connect's result, above the controller's id: what the host must do before any other command. */
export const ConnectDemand = { authentication: 1 << 17, secureChannel: 1 << 18 } as const;
/** The status of a command that came before the end of authentication. */
export const AUTHENTICATION_REQUIRED = 0x191;
export const ANY_CONTROLLER = 0xffff;
/**
 * A host sends a Connect for this queue id, which it never really uses, to ask whether a controller still exists. The
 * target always refuses, and the field that it blames is the answer: the controller id if the controller is gone, and
 * otherwise the queue id. qpair's own target ends the controller first, and so always answers that it is gone.
 * If it has keys, it first accepts the Connect and demands authentication, after which the host asks again.
 */
export const PROBE_QUEUE_ID = 0xffff;
export const ADMIN_QUEUE_ENTRIES = 32;
export const NQN_FIELD_BYTES = 256;

/** The discovery log is a header and then the entries, all of this size. */
export const DISCOVERY_RECORD_BYTES = 1024;
export const DiscoveryHeader = { generation: 0, count: 8 } as const;
export const DiscoveryEntry = {
  transport: 0,
  family: 1,
  kind: 2,
  requirements: 3,
  portId: 4,
  controllerId: 6,
  adminQueueEntries: 8,
  port: 32,
  nqn: 256,
  address: 512,
} as const;
export const DiscoveryText = { port: 32, address: 256 } as const;
export const Discovered = { tcp: 3, ipv4: 1, ipv6: 2, storage: 2, flowControlOptional: 4 } as const;

const MAX_NQN_BYTES = 223;

/** Linux takes names that are not in the standard's form, such as `testnqn`, and people use them. */
export const checkNqn: Check<string> = (value, what) => {
  if (typeof value === 'string' && /^[^\s\p{C}]+$/u.test(value) && Buffer.byteLength(value) <= MAX_NQN_BYTES) {
    return value;
  }
  throw invalid(
    `${what} is ${show(value)}`,
    `give a name like nqn.2026-01.com.example:disk1, with no spaces and at most ${MAX_NQN_BYTES} bytes`,
  );
};

/** A UUID that depends only on `parts`, so that it survives a restart. */
export function uuidOf(...parts: string[]): Buffer {
  const uuid = createHash('sha256').update(parts.join('\0')).digest().subarray(0, UUID_BYTES);
  // The version and variant of RFC 9562's custom UUIDs.
  uuid[6] = (uuid[6] & 0x0f) | 0x80;
  uuid[8] = (uuid[8] & 0x3f) | 0x80;
  return uuid;
}

/** The first line of a file of settings that is not blank or a comment; undefined if it cannot be read. */
export function readSetting(path: string): string | undefined {
  try {
    const lines = readFileSync(path, 'utf8').split('\n');
    return lines.map((line) => line.trim()).find((line) => line !== '' && !line.startsWith('#'));
  } catch {
    return undefined;
  }
}

/** An NQN in the standard's UUID form, which is the same for the same `purpose` on the same machine. */
export function machineNqn(purpose: string): string {
  const uuid = uuidOf(readSetting('/etc/machine-id') ?? hostname(), purpose);
  return `nqn.2014-08.org.nvmexpress:uuid:${formatUuid(uuid)}`;
}
