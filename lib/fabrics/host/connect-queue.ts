// How a new connection becomes a queue of a controller.
import { errorOf, QpairError, show, unsupported } from '../../base/errors.js';
import { AdminOp, type Completion } from '../../nvme/command.js';
import { describeStatus, statusCode } from '../../nvme/status.js';
import type { Steps } from '../../nvme/steps.js';
import { authenticationError, HostAuthentication } from '../auth/host.js';
import {
  ConnectData,
  ConnectDemand,
  ConnectStatus,
  DISCOVERY_NQN,
  FabricsOp,
  IN_CONNECT_DATA,
  NO_FLOW_CONTROL,
  PROBE_QUEUE_ID,
} from '../connect.js';
import type { Channel } from './channel.js';
import type { Route } from './route.js';

export const NO_SUBSYSTEM = 'ERR_QPAIR_NO_SUBSYSTEM';

function refusal(channel: Channel, route: Route, status: number, result: number): QpairError {
  const code = statusCode(status);
  if (code === ConnectStatus.invalidHost) {
    const cure = 'add it to the allowed hosts there, or give another with the setting hostnqn';
    return new QpairError('ERR_QPAIR_HOST_REFUSED', `${channel.name} does not allow the host ${route.hostNqn}`, {
      cure,
    });
  }
  if (code === ConnectStatus.invalidParameter && result === (IN_CONNECT_DATA | ConnectData.subsystemNqn)) {
    return new QpairError(NO_SUBSYSTEM, `${channel.name} has no subsystem ${show(route.nqn)}`);
  }
  let failure = describeStatus(status);
  if (code === ConnectStatus.busy) {
    failure = { ...failure, cause: 'it has no controller to spare', cure: 'close another disk, or try later' };
  } else if (code === ConnectStatus.invalidParameter) {
    failure = { ...failure, cause: `it rejects the field at byte ${result & 0xffff} of Connect`, cure: 'see its log' };
  }
  return errorOf(failure, `${channel.name} refused to connect to ${route.nqn}`);
}

/**
 * Whether a host that has the controller's key insists on a proof on this queue. A target may leave out I/O queues, as
 * newer Linux does, and discovery, as every Linux does. Either way, no data moves until an admin queue has had a proof.
 */
function needsProof(route: Route, queueId: number): boolean {
  return route.nqn === DISCOVERY_NQN ? queueId !== 0 : queueId === 0;
}

/** Does what the result of a successful Connect demands. */
function* authenticate(channel: Channel, route: Route, queueId: number, result: number): Steps<void> {
  const { keys, hostNqn, nqn } = route;
  if ((result & ConnectDemand.secureChannel) !== 0) {
    throw unsupported(`${channel.name} requires TLS, which qpair lacks`, "use the kernel's host for it");
  }
  if ((result & ConnectDemand.authentication) !== 0) {
    if (keys === undefined) {
      const cure = 'name the file that holds its key, with the setting secret-file';
      throw authenticationError(`${channel.name} requires the host ${hostNqn} to authenticate`, cure);
    }
    yield* new HostAuthentication(channel, keys, { hostNqn, subsystemNqn: nqn }).run();
  } else if (keys?.controller !== undefined && needsProof(route, queueId)) {
    const cure = "give the target both keys for this host, and check the target's address";
    throw authenticationError(
      `${channel.name} does not authenticate itself, which controller-secret-file requires`,
      cure,
    );
  }
}

/** Greets the target, sends Connect for one queue, and authenticates if that succeeds. Queue 0 is the admin queue. */
export function* tryConnect(
  channel: Channel,
  route: Route,
  controllerId: number,
  queueId: number,
  entries: number,
): Steps<Completion> {
  yield* channel.greet(route.remote.digests);
  const data = Buffer.alloc(ConnectData.bytes);
  data.set(route.hostId, ConnectData.hostId);
  data.writeUInt16LE(controllerId, ConnectData.controllerId);
  data.write(route.nqn, ConnectData.subsystemNqn);
  data.write(route.hostNqn, ConnectData.hostNqn);
  const command = {
    opcode: AdminOp.fabrics,
    namespaceId: FabricsOp.connect,
    dword10: queueId * 2 ** 16,
    dword11: (entries - 1) | NO_FLOW_CONTROL,
    dword12: queueId === 0 ? Math.ceil(route.remote.keepAliveTimeoutNs / 1e6) : 0,
  };
  const completion = yield* channel.run(command, data);
  if (completion.status !== 0) return completion;
  yield* authenticate(channel, route, queueId, completion.result);
  return queueId === PROBE_QUEUE_ID ? yield* channel.run(command, data) : completion;
}

/** Connects the admin queue of a new controller, or an I/O queue of the one named. Returns the controller's id. */
export function* connectQueue(
  channel: Channel,
  route: Route,
  controllerId: number,
  queueId: number,
  entries: number,
): Steps<number> {
  const { status, result } = yield* tryConnect(channel, route, controllerId, queueId, entries);
  if (status !== 0) throw refusal(channel, route, status, result);
  return result & 0xffff;
}
