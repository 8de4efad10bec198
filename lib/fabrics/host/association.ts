// How a host gets from an address to a controller with one I/O queue.
import { lookup } from 'node:dns/promises';
import { explain, fromSyscall, QpairError, show } from '../../base/errors.js';
import { runOrThrow } from '../../nvme/admin.js';
import { AdminOp } from '../../nvme/command.js';
import { type Capabilities, enableController, readCapabilities } from '../../nvme/controller.js';
import { requestQueues } from '../../nvme/features.js';
import {
  Cns,
  IDENTIFY_BYTES,
  identifyNamespace,
  type Namespace,
  parseController,
  transferLimit,
  zeroesLimit,
} from '../../nvme/identify.js';
import { namespaceIdentity } from '../../nvme/namespace-identity.js';
import { statusCode } from '../../nvme/status.js';
import type { Steps } from '../../nvme/steps.js';
import {
  ADMIN_QUEUE_ENTRIES,
  ANY_CONTROLLER,
  ConnectData,
  ConnectStatus,
  IN_CONNECT_DATA,
  PROBE_QUEUE_ID,
} from '../connect.js';
import type { Link } from '../link.js';
import { MAX_DATA_BYTES, ProtocolError } from '../pdu.js';
import { type Endpoint, formatEndpoint, type Sockets } from '../sockets.js';
import type { Remote } from '../url.js';
import { Channel, protocolError } from './channel.js';
import { connectQueue, tryConnect } from './connect-queue.js';
import type { Route } from './route.js';

/** Where a controller is, and who made it. */
export interface ControllerAddress {
  readonly route: Route;
  readonly endpoint: Endpoint;
  readonly id: number;
}

/** A connected I/O queue, and what its controller allows. */
export interface Association {
  readonly name: string;
  readonly link: Link;
  readonly namespace: Namespace;
  /** What tells the namespace from every other. */
  readonly identity: string;
  readonly controller: ControllerAddress;
  /** How long the controller may go on with its commands after the host has fallen silent. */
  readonly lingerNs: number;
  readonly maxCommands: number;
  readonly maxTransferBytes: number;
  readonly maxZeroesBytes: number;
  readonly capsuleDataBytes: number;
  readonly maxPduDataBytes: number;
  readonly canDeallocate: boolean;
}

/** How many Keep Alive commands are sent in each keep-alive timeout, so that one can be late without harm. */
export const KEEP_ALIVES_PER_TIMEOUT = 3;
/** The longest interval between Keep Alive commands, because a target may cap a long keep-alive timeout. */
const MAX_KEEP_ALIVE_GAP_NS = 60e9;
/** How often a connection attempt is looked at when its sockets are silent. */
export const ATTEMPT_TICK_NS = 20e6;
/** Offsets in Identify Controller: its attributes (CTRATT), and its command quiesce time in ms (CQT). */
const TimerField = { attributes: 96, quiesceTime: 386 } as const;
const TRAFFIC_BASED_KEEP_ALIVE = 1 << 6;

export async function resolve({ host, port }: Remote): Promise<Endpoint[]> {
  try {
    return (await lookup(host, { all: true })).map(({ address }) => ({ address, port }));
  } catch (cause) {
    const cure = 'check the name, or give a numeric address';
    throw new QpairError('ENOTFOUND', `cannot find the address of ${show(host)}`, { cure, cause });
  }
}

/** True only if the target says that it has no such controller. A target keeps one until its commands are over. */
export function* hasEnded(sockets: Sockets, controller: ControllerAddress, timeoutNs: number): Steps<boolean> {
  const { route, endpoint, id } = controller;
  let channel: Channel | undefined;
  try {
    channel = new Channel(sockets, endpoint, timeoutNs);
    const { status, result } = yield* tryConnect(channel, route, id, PROBE_QUEUE_ID, ADMIN_QUEUE_ENTRIES);
    const field = statusCode(status) === ConnectStatus.invalidParameter ? result : undefined;
    return field === (IN_CONNECT_DATA | ConnectData.controllerId);
  } catch {
    // A target that cannot be reached proves nothing: it may be only the way to it that has failed.
    return false;
  } finally {
    channel?.close();
  }
}

/**
 * The longest that a controller may go on running commands after the host falls silent. The controller rounds the
 * keep-alive timeout up to its own granularity (KAS). A Keep Alive that was already in flight can restart the timer,
 * which makes two timeouts. A traffic-based timer, such as Linux's, is checked only once per timeout, which makes
 * three. The controller's command quiesce time (CQT) comes on top.
 */
function lingerNs(page: Buffer, unitMs: number, keepAliveTimeoutNs: number): number {
  const unitNs = Math.max(unitMs, 1) * 1e6;
  const timeouts = (page.readUInt32LE(TimerField.attributes) & TRAFFIC_BASED_KEEP_ALIVE) === 0 ? 2 : 3;
  return timeouts * Math.ceil(keepAliveTimeoutNs / unitNs) * unitNs + page.readUInt16LE(TimerField.quiesceTime) * 1e6;
}

/** Connects an admin queue, and enables its controller. */
export function* startController(admin: Channel, route: Route): Steps<Capabilities & { id: number }> {
  const id = yield* connectQueue(admin, route, ANY_CONTROLLER, 0, ADMIN_QUEUE_ENTRIES);
  const capabilities = yield* readCapabilities(admin);
  yield* enableController(admin, capabilities);
  return { ...capabilities, id };
}

/** Tries each address in turn. If all fail, the error is that of one where something answered, if any did. */
export function* firstOf<T>(endpoints: readonly Endpoint[], attempt: (endpoint: Endpoint) => Steps<T>): Steps<T> {
  const errors: QpairError[] = [];
  for (const endpoint of endpoints) {
    try {
      return yield* attempt(endpoint);
    } catch (error) {
      const name = formatEndpoint(endpoint);
      errors.push(error instanceof ProtocolError ? protocolError(name, error) : explain(error, `cannot reach ${name}`));
    }
  }
  throw errors.find(({ code }) => code.startsWith('ERR_QPAIR')) ?? fromSyscall(errors[0], 'connect');
}

/**
 * Creates a controller at `endpoint`, identifies the namespace, and connects one I/O queue. On success, the admin
 * connection belongs to the heartbeat thread of `sockets`. If it throws or is abandoned, it closes every connection
 * that it made.
 */
export function* associate(sockets: Sockets, endpoint: Endpoint, route: Route, depth: number): Steps<Association> {
  const { keepAliveTimeoutNs, namespaceId } = route.remote;
  const admin = new Channel(sockets, endpoint, keepAliveTimeoutNs);
  let unfinished: Channel | undefined;
  try {
    const { id, maxQueueEntries } = yield* startController(admin, route);
    const page = Buffer.alloc(IDENTIFY_BYTES);
    yield* runOrThrow(admin, 'identify itself', { opcode: AdminOp.identify, dword10: Cns.controller }, page);
    const controller = parseController(page);
    const namespace = yield* identifyNamespace(admin, namespaceId);
    const identity = yield* namespaceIdentity(admin, controller, namespaceId);
    yield* requestQueues(admin, 1);
    admin.keepAlive(Math.min(keepAliveTimeoutNs / KEEP_ALIVES_PER_TIMEOUT, MAX_KEEP_ALIVE_GAP_NS));

    // A full queue has one entry empty.
    const maxCommands = Math.max(1, Math.min(depth, maxQueueEntries - 1, controller.maxCommands || depth));
    const io = new Channel(sockets, endpoint, keepAliveTimeoutNs);
    unfinished = io;
    yield* connectQueue(io, route, id, 1, maxCommands + 1);
    unfinished = undefined;
    return {
      name: io.name,
      link: io.link,
      namespace,
      identity,
      controller: { route, endpoint, id },
      lingerNs: lingerNs(page, controller.keepAliveUnitMs, keepAliveTimeoutNs),
      maxCommands,
      maxTransferBytes: Math.min(transferLimit(controller, namespace), MAX_DATA_BYTES),
      capsuleDataBytes: controller.capsuleDataOffset === 0 ? controller.capsuleDataBytes : 0,
      maxPduDataBytes: Math.min(io.maxDataBytes, MAX_DATA_BYTES),
      maxZeroesBytes: zeroesLimit(controller, namespace),
      canDeallocate: controller.canDeallocate,
    };
  } finally {
    admin.close();
    unfinished?.close();
    if (unfinished !== undefined) sockets.stopHeartbeat();
  }
}
