// Asymmetric Namespace Access (ANA), by which a controller says whether it is a good way to a namespace.
import { type Admin, readLog } from './admin.js';
import { AdminOp } from './command.js';
import { Feature } from './features.js';
import { ControllerField } from './identify.js';
import type { Steps } from './steps.js';

/** By the number that the log gives each, less one. */
const STATES = ['optimized', 'non-optimized', 'inaccessible', 'persistent-loss'] as const;
const CHANGE_STATE = 0xf;
export type AnaState = (typeof STATES)[number] | 'change';

/** Offsets in Identify Controller. */
const AnaField = { anatt: 342, nanagrpid: 348, mnan: 540 } as const;
const MANY_PORTS = 1 << 0;
const REPORTS_ANA = 1 << 3;

const ANA_LOG = 0x0c;
const LogHeader = { groups: 8, bytes: 16 } as const;
const Group = { namespaces: 4, state: 16, bytes: 32 } as const;
const NAMESPACE_ID_BYTES = 4;
const ANA_CHANGE_NOTICES = 1 << 11;

/** What a controller says of the other ways to its namespaces. */
export interface Multipath {
  readonly hasManyPorts: boolean;
  /** The most that its ANA log can hold; 0 if it has none. */
  readonly logBytes: number;
  /** The longest that it stays in the state `change` (ANATT). */
  readonly transitionNs: number;
}

/** From the page of Identify Controller. */
export function parseMultipath(page: Buffer): Multipath {
  const hasAna = (page[ControllerField.cmic] & REPORTS_ANA) !== 0;
  const groupBytes = page.readUInt32LE(AnaField.nanagrpid) * Group.bytes;
  return {
    hasManyPorts: hasAna || (page[ControllerField.cmic] & MANY_PORTS) !== 0,
    logBytes: hasAna ? LogHeader.bytes + groupBytes + page.readUInt32LE(AnaField.mnan) * NAMESPACE_ID_BYTES : 0,
    transitionNs: page[AnaField.anatt] * 1e9,
  };
}

/** The state of the group that lists a namespace. It is undefined if no group does, or if its state is unknown. */
export function findAnaState(log: Buffer, namespaceId: number): AnaState | undefined {
  let at: number = LogHeader.bytes;
  for (let groups = log.readUInt16LE(LogHeader.groups); groups > 0 && at + Group.bytes <= log.length; groups--) {
    const state = log[at + Group.state] & 0xf;
    const listBytes = log.readUInt32LE(at + Group.namespaces) * NAMESPACE_ID_BYTES;
    const end = Math.min(at + Group.bytes + listBytes, log.length);
    for (at += Group.bytes; at < end; at += NAMESPACE_ID_BYTES) {
      if (log.readUInt32LE(at) === namespaceId) return state === CHANGE_STATE ? 'change' : STATES[state - 1];
    }
  }
  return undefined;
}

/** A namespace that the first `logBytes` of the log leave out counts as optimized, until a command's status objects. */
export function* readAnaState(admin: Admin, logBytes: number, namespaceId: number): Steps<AnaState> {
  return findAnaState(yield* readLog(admin, ANA_LOG, logBytes), namespaceId) ?? 'optimized';
}

/** Asks for an asynchronous event at each change of an ANA state. Returns false if the controller refuses. */
export function* enableAnaEvents(admin: Admin): Steps<boolean> {
  const command = { opcode: AdminOp.setFeatures, dword10: Feature.asyncEvents, dword11: ANA_CHANGE_NOTICES };
  return (yield* admin.run(command)).status === 0;
}

/** The statuses 0x301 to 0x303, in order. */
const STATUS_STATES: readonly AnaState[] = ['persistent-loss', 'inaccessible', 'change'];

/** The state that a status code reports, if it reports one. */
export function anaStateOf(code: number): AnaState | undefined {
  return STATUS_STATES[code - 0x301];
}
