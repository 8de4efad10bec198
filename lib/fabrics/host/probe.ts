// Asks a target about a controller, and finds the ports whose answers can be believed.
import { nowNs } from '../../base/system.js';
import { statusCode } from '../../nvme/status.js';
import { pause, type Steps, settleAll } from '../../nvme/steps.js';
import {
  ADMIN_QUEUE_ENTRIES,
  ConnectData,
  ConnectField,
  ConnectStatus,
  IN_CONNECT_DATA,
  PROBE_QUEUE_ID,
} from '../connect.js';
import type { Endpoint, Sockets } from '../sockets.js';
import { type ControllerAddress, startController } from './association.js';
import { Channel } from './channel.js';
import { tryConnect } from './connect-queue.js';
import { sideTimeoutNs } from './reach.js';

/** SPDK refuses a queue's id with this status, whereas Linux points at its field in the Connect command. */
const INVALID_QUEUE = 0x101;
const FIRST_PAUSE_MS = 5;

type ProbeAnswer = 'exists' | 'unknown to it' | 'no answer';

/** Asks the port in `controller` whether it has that controller. A target keeps one until its commands are over. */
export function* askAbout(
  sockets: Sockets,
  { route, endpoint, id }: ControllerAddress,
  timeoutNs: number,
): Steps<ProbeAnswer> {
  let channel: Channel | undefined;
  try {
    channel = new Channel(sockets, endpoint, timeoutNs);
    const { status, result } = yield* tryConnect(channel, route, id, PROBE_QUEUE_ID, ADMIN_QUEUE_ENTRIES);
    const field = statusCode(status) === ConnectStatus.invalidParameter ? result : undefined;
    if (field === (IN_CONNECT_DATA | ConnectData.controllerId)) return 'unknown to it';
    return field === ConnectField.queueId || statusCode(status) === INVALID_QUEUE ? 'exists' : 'no answer';
  } catch {
    // A target that cannot be reached proves nothing: it may be only the way to it that has failed.
    return 'no answer';
  } finally {
    channel?.close();
  }
}

/** Those of `ports` that give this answer about a controller. */
function* answering(
  sockets: Sockets,
  controller: ControllerAddress,
  ports: readonly Endpoint[],
  answer: ProbeAnswer,
): Steps<Endpoint[]> {
  const timeoutNs = sideTimeoutNs(controller.route.remote);
  const outcomes = yield* settleAll(ports.map((endpoint) => askAbout(sockets, { ...controller, endpoint }, timeoutNs)));
  return ports.filter((_, index) => outcomes[index].status === 'fulfilled' && outcomes[index].value === answer);
}

/**
 * Those of `others` that share a table of controllers with the port of `live`, as the ports of one machine do and
 * separate gateways to one volume do not. A port that denies a controller proves its end only if it is such a peer.
 *
 * That a port knows the id of `live` is not enough, because SPDK does not ask whose controller it is, and the id may be
 * another host's there. So a peer must also know a second controller while that lives, and deny it once it has ended.
 */
export function* findPeers(sockets: Sockets, live: ControllerAddress, others: readonly Endpoint[]): Steps<Endpoint[]> {
  let peers = yield* answering(sockets, live, others, 'exists');
  if (peers.length === 0) return [];
  const timeoutNs = sideTimeoutNs(live.route.remote);
  let admin: Channel | undefined;
  try {
    admin = new Channel(sockets, live.endpoint, timeoutNs);
    const trial = { ...live, id: (yield* startController(admin, live.route)).id };
    peers = yield* answering(sockets, trial, peers, 'exists');
    admin.close();
    const endNs = nowNs() + timeoutNs;
    for (let pauseMs = FIRST_PAUSE_MS; peers.length > 0 && nowNs() < endNs; pauseMs *= 2) {
      yield* pause(pauseMs);
      const hasEnded = (yield* askAbout(sockets, trial, timeoutNs)) === 'unknown to it';
      if (hasEnded) return yield* answering(sockets, trial, peers, 'unknown to it');
    }
  } catch {
    // Without peers, a fence only waits longer.
  } finally {
    admin?.close();
  }
  return [];
}
