// How a host gets from an address to a controller, and from a controller to an I/O queue.
import { invalid } from '../../base/errors.js';
import { type AnaState, enableAnaEvents, type Multipath, parseMultipath, readAnaState } from '../../nvme/ana.js';
import { AdminOp } from '../../nvme/command.js';
import { type Capabilities, enableController, readCapabilities } from '../../nvme/controller.js';
import { enableAdvancedRetry, requestQueues } from '../../nvme/features.js';
import {
  Cns,
  type ControllerIdentity,
  IDENTIFY_BYTES,
  identifyNamespace,
  MAX_NAMESPACES_SHOWN,
  type Namespace,
  parseController,
  parseNamespaceList,
  readControllerPage,
  transferLimit,
  zeroesLimit,
} from '../../nvme/identify.js';
import { namespaceIdentity } from '../../nvme/namespace-identity.js';
import type { Steps } from '../../nvme/steps.js';
import { ADMIN_QUEUE_ENTRIES, ANY_CONTROLLER } from '../connect.js';
import type { Link } from '../link.js';
import { MAX_DATA_BYTES } from '../pdu.js';
import type { Endpoint, Sockets } from '../sockets.js';
import { Channel } from './channel.js';
import { connectQueue } from './connect-queue.js';
import type { Route } from './route.js';

/** Where a controller is, and who made it. */
export interface ControllerAddress {
  readonly route: Route;
  readonly endpoint: Endpoint;
  readonly id: number;
}

/** What a controller has said of itself and of the namespace. */
export interface PathFacts {
  readonly name: string;
  /** Its route names the namespace, even if the target string did not. */
  readonly controller: ControllerAddress;
  readonly abilities: ControllerIdentity;
  readonly multipath: Multipath;
  readonly namespace: Namespace;
  /** What tells the namespace from every other. */
  readonly identity: string;
  readonly anaState: AnaState;
  readonly reportsAnaChanges: boolean;
  readonly maxQueueEntries: number;
  /** How long the controller may go on with its commands after the host has fallen silent. */
  readonly lingerNs: number;
}

/** A controller that has only its admin queue. Its owner must close `admin`, or pass it to `associate`. */
export interface Contact extends PathFacts {
  readonly admin: Channel;
}

/** A connected I/O queue. */
export interface QueueLink {
  readonly link: Link;
  readonly maxPduDataBytes: number;
}

/** A controller that is kept alive, with its first I/O queue, and what it allows. */
export interface Association extends PathFacts, QueueLink {
  readonly ioQueues: number;
  /** For each I/O queue. */
  readonly maxCommands: number;
  readonly maxTransferBytes: number;
  readonly maxZeroesBytes: number;
  readonly capsuleDataBytes: number;
}

export const QueueId = { admin: 0, main: 1, urgent: 2 } as const;
/** How many Keep Alive commands are sent in each keep-alive timeout, so that one can be late without harm. */
export const KEEP_ALIVES_PER_TIMEOUT = 3;
/** The longest interval between Keep Alive commands, because a target may cap a long keep-alive timeout. */
const MAX_KEEP_ALIVE_GAP_NS = 60e9;
/** How often a connection attempt is looked at when its sockets are silent. */
export const ATTEMPT_TICK_NS = 20e6;
/** Offsets in Identify Controller: its attributes (CTRATT), and its command quiesce time in ms (CQT). */
const TimerField = { attributes: 96, quiesceTime: 386 } as const;
const TRAFFIC_BASED_KEEP_ALIVE = 1 << 6;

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
  const id = yield* connectQueue(admin, route, ANY_CONTROLLER, QueueId.admin, ADMIN_QUEUE_ENTRIES);
  const capabilities = yield* readCapabilities(admin);
  yield* enableController(admin, capabilities);
  return { ...capabilities, id };
}

/** Creates a controller that lasts only while `ask` runs on its admin queue. */
export function* withController<T>(
  sockets: Sockets,
  endpoint: Endpoint,
  route: Route,
  timeoutNs: number,
  ask: (admin: Channel) => Steps<T>,
): Steps<T> {
  const admin = new Channel(sockets, endpoint, timeoutNs);
  try {
    yield* startController(admin, route);
    return yield* ask(admin);
  } finally {
    admin.close();
  }
}

/** The first 1,024 namespaces that a controller offers this host. The list is empty if it will not say. */
export function* listNamespaces(admin: Channel): Steps<number[]> {
  const page = Buffer.alloc(IDENTIFY_BYTES);
  const { status } = yield* admin.run({ opcode: AdminOp.identify, dword10: Cns.activeNamespaces }, page);
  return status === 0 ? parseNamespaceList(page) : [];
}

/** A target that names no namespace means namespace 1, or else the only one. */
function* withNamespace(admin: Channel, route: Route): Steps<Route> {
  const { remote, nqn } = route;
  if (remote.namesNamespace) return route;
  const ids = yield* listNamespaces(admin);
  if (ids.length > 1 && !ids.includes(remote.namespaceId)) {
    const shown =
      ids.slice(0, MAX_NAMESPACES_SHOWN).join(', ') + (ids.length > MAX_NAMESPACES_SHOWN ? ' and more' : '');
    throw invalid(`${nqn} at ${admin.name} has the namespaces ${shown}`, `name one after the NQN, as in …/${ids[0]}`);
  }
  const namespaceId = ids.length === 1 ? ids[0] : remote.namespaceId;
  return { ...route, remote: { ...remote, namespaceId, namesNamespace: true } };
}

/** Creates a controller at `endpoint`, and asks about the namespace. If it throws or is abandoned, it leaves nothing open. */
export function* makeContact(sockets: Sockets, endpoint: Endpoint, given: Route): Steps<Contact> {
  const { keepAliveTimeoutNs } = given.remote;
  const admin = new Channel(sockets, endpoint, keepAliveTimeoutNs);
  let contact: Contact | undefined;
  try {
    const { id, maxQueueEntries } = yield* startController(admin, given);
    const page = yield* readControllerPage(admin);
    const abilities = parseController(page);
    const multipath = parseMultipath(page);
    const route = yield* withNamespace(admin, given);
    const namespace = yield* identifyNamespace(admin, route.remote.namespaceId);
    const logBytes = Math.min(multipath.logBytes, abilities.maxTransferBytes, MAX_DATA_BYTES);
    contact = {
      admin,
      name: admin.name,
      controller: { route, endpoint, id },
      abilities,
      multipath,
      namespace,
      identity: yield* namespaceIdentity(admin, abilities, namespace.id),
      // Events are enabled before the state is read, so that no change can fall between the two.
      reportsAnaChanges: logBytes > 0 && (yield* enableAnaEvents(admin)),
      anaState: logBytes > 0 ? yield* readAnaState(admin, logBytes, namespace.id) : 'optimized',
      maxQueueEntries,
      lingerNs: lingerNs(page, abilities.keepAliveUnitMs, keepAliveTimeoutNs),
    };
    return contact;
  } finally {
    if (contact === undefined) admin.close();
  }
}

/** Whether a contact that is kept waiting has lost its connection, which is then closed. Unread, it would stay readable. */
export function hasDropped({ admin }: Contact): boolean {
  if (!admin.link.receive() && admin.link.errno === 0) return false;
  admin.close();
  return true;
}

/** Connects one I/O queue of a controller. */
export function* joinQueue(
  sockets: Sockets,
  { route, endpoint, id }: ControllerAddress,
  queueId: number,
  maxCommands: number,
): Steps<QueueLink> {
  const io = new Channel(sockets, endpoint, route.remote.keepAliveTimeoutNs);
  let isJoined = false;
  try {
    // A full queue has one entry empty.
    yield* connectQueue(io, route, id, queueId, maxCommands + 1);
    isJoined = true;
    return { link: io.link, maxPduDataBytes: Math.min(io.maxDataBytes, MAX_DATA_BYTES) };
  } finally {
    if (!isJoined) io.close();
  }
}

/**
 * Gives a controller its first I/O queue. On success, the admin connection belongs to the heartbeat thread of
 * `sockets`. If it throws or is abandoned after its first step, it closes every connection of the controller.
 */
export function* associate(sockets: Sockets, { admin, ...facts }: Contact, depth: number): Steps<Association> {
  const { controller, abilities, namespace } = facts;
  const { keepAliveTimeoutNs, urgentQueue } = controller.route.remote;
  let queue: QueueLink | undefined;
  try {
    const ioQueues = yield* requestQueues(admin, urgentQueue ? QueueId.urgent : QueueId.main);
    yield* enableAdvancedRetry(admin, abilities.retryDelaysMs);
    if (facts.reportsAnaChanges) admin.post({ opcode: AdminOp.asyncEventRequest });
    admin.keepAlive(Math.min(keepAliveTimeoutNs / KEEP_ALIVES_PER_TIMEOUT, MAX_KEEP_ALIVE_GAP_NS));
    const maxCommands = Math.max(1, Math.min(depth, facts.maxQueueEntries - 1, abilities.maxCommands || depth));
    queue = yield* joinQueue(sockets, controller, QueueId.main, maxCommands);
    return {
      ...facts,
      ...queue,
      ioQueues,
      maxCommands,
      maxTransferBytes: Math.min(transferLimit(abilities, namespace), MAX_DATA_BYTES),
      maxZeroesBytes: zeroesLimit(abilities, namespace),
      capsuleDataBytes: abilities.capsuleDataOffset === 0 ? abilities.capsuleDataBytes : 0,
    };
  } finally {
    admin.close();
    if (queue === undefined) sockets.stopHeartbeat();
  }
}
