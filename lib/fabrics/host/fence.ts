import type { Clock } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import { statusCode } from '../../nvme/status.js';
import { abandon, finish, type Steps } from '../../nvme/steps.js';
import { ADMIN_QUEUE_ENTRIES, ConnectData, ConnectStatus, IN_CONNECT_DATA, PROBE_QUEUE_ID } from '../connect.js';
import type { Endpoint, Sockets } from '../sockets.js';
import { type Association, ATTEMPT_TICK_NS, type ControllerAddress } from './association.js';
import { Channel } from './channel.js';
import { tryConnect } from './connect-queue.js';
import { isAmong } from './reach.js';

const FIRST_PAUSE_NS = 10e6;
const MAX_PAUSE_NS = 1e9;
/** The limit on each step of the probe that closing makes. */
const CLOSING_TIMEOUT_NS = 1e9;

/** Linux refuses a queue's id by its offset in the Connect command, and SPDK by a status of its own. */
const QUEUE_ID_OFFSET = 42;
const INVALID_QUEUE = 0x101;

type ProbeAnswer = 'exists' | 'unknown to it' | 'no answer';

/** Asks the target at `endpoint` whether it has a controller. A target keeps one until its commands are over. */
export function* askAbout(
  sockets: Sockets,
  { route, id }: ControllerAddress,
  endpoint: Endpoint,
  timeoutNs: number,
): Steps<ProbeAnswer> {
  let channel: Channel | undefined;
  try {
    channel = new Channel(sockets, endpoint, timeoutNs);
    const { status, result } = yield* tryConnect(channel, route, id, PROBE_QUEUE_ID, ADMIN_QUEUE_ENTRIES);
    const field = statusCode(status) === ConnectStatus.invalidParameter ? result : undefined;
    if (field === (IN_CONNECT_DATA | ConnectData.controllerId)) return 'unknown to it';
    return field === QUEUE_ID_OFFSET || statusCode(status) === INVALID_QUEUE ? 'exists' : 'no answer';
  } catch {
    // A target that cannot be reached proves nothing: it may be only the way to it that has failed.
    return 'no answer';
  } finally {
    channel?.close();
  }
}

/** A controller that was lost with a write or trim unanswered, which it may yet carry out. */
interface LostController extends ControllerAddress {
  /** The namespace's identity, and the subsystem's serial number. */
  readonly identity: string;
  readonly serialNumber: string;
  /** The ports that knew of it, its own among them. */
  readonly peers: readonly Endpoint[];
  /** When its keep-alive timer has surely ended it. */
  readonly expiresNs: number;
  /** The value of `losses` once it was counted. */
  readonly serial: number;
  ended: boolean;
}

/**
 * The lost controllers of all this thread's disks, open or closed. They are shared because a write that failed on one
 * disk may be retried on another disk for the same namespace.
 */
const lostControllers = new Set<LostController>();
let losses = 0;

function forgetPast(): void {
  const now = nowNs();
  for (const lost of lostControllers) if (lost.ended || lost.expiresNs <= now) lostControllers.delete(lost);
}

/**
 * Whether a controller comes from the table that held a lost one. Two gateways that were set up alike may give out the
 * same ids, and so seem to be peers, but then they have serial numbers of their own.
 */
function sharesTable(lost: LostController, { controller, abilities }: Association): boolean {
  if (lost.route.nqn !== controller.route.nqn) return false;
  const isPeer = isAmong(lost.peers, controller.endpoint) && abilities.serial === lost.serialNumber;
  return isPeer || isAmong([lost.endpoint], controller.endpoint);
}

/**
 * Says when a session may change data again after a lost connection. A reset socket does not end a controller: its
 * commands may still be in a tunnel, or in the target. The fence stays raised until the target says that the controller
 * is gone, or until the controller's keep-alive timer must have ended it.
 */
export class Fence {
  /** How many lost controllers the fence stopped waiting for by timeout, without the target confirming their end. */
  timeouts = 0;
  /** When `step` must next be called, whatever the sockets do. */
  dueNs = 0;

  readonly #sockets: Sockets;
  readonly #lost: LostController[] = [];
  /** The session's latest controller. */
  #current: Association;
  #seenLosses = 0;
  #probe: Steps<ProbeAnswer> | undefined;
  #pauseNs = FIRST_PAUSE_NS;

  constructor(sockets: Sockets, first: Association) {
    this.#sockets = sockets;
    this.#current = first;
  }

  get raised(): boolean {
    if (this.#seenLosses !== losses) this.#catchUp();
    return this.#lost.length > 0;
  }

  /** Raises the fence, just after the sockets of `association` were reset. `peers` know one another's controllers. */
  raise({ controller, identity, abilities, lingerNs }: Association, peers: readonly Endpoint[]): void {
    this.#catchUp();
    const lost = {
      ...controller,
      identity,
      serialNumber: abilities.serial,
      peers: isAmong(peers, controller.endpoint) ? peers : [],
      expiresNs: nowNs() + lingerNs,
      serial: ++losses,
      ended: false,
    };
    lostControllers.add(lost);
    this.#lost.push(lost);
    this.#seenLosses = losses;
  }

  /** Takes note of a new controller. A target gives out an id again only once its last holder has ended. */
  notice(association: Association): void {
    this.#current = association;
    for (const lost of [...lostControllers, ...this.#lost]) {
      if (lost.id === association.controller.id && sharesTable(lost, association)) lost.ended = true;
    }
  }

  /**
   * Advances the probe that asks the target whether the oldest lost controller still exists. It never blocks. Call it
   * only while the fence is raised.
   */
  step(clock: Clock): void {
    const [lost] = this.#lost;
    if (!lost.ended) {
      if (this.#probe === undefined && clock.nowNs < this.dueNs) return;
      this.#probe ??= this.#ask(lost, lost.route.remote.keepAliveTimeoutNs);
      const step = this.#probe.next();
      this.dueNs = clock.nowNs + ATTEMPT_TICK_NS;
      if (!step.done) return;
      this.#probe = undefined;
      lost.ended = step.value === 'unknown to it';
    }
    // The expiry is checked only after a probe has finished, because a target that was itself paused may not have run
    // its keep-alive timer yet.
    if (lost.ended || clock.nowNs >= lost.expiresNs) {
      if (!lost.ended) this.timeouts++;
      this.#lost.shift();
      this.interrupt();
    } else {
      this.dueNs = Math.min(clock.nowNs + this.#pauseNs, lost.expiresNs);
      this.#pauseNs = Math.min(2 * this.#pauseNs, MAX_PAUSE_NS);
    }
  }

  /** Drops the probe that is under way. The next `step` starts another at once. */
  interrupt(): void {
    abandon(this.#probe);
    this.#probe = undefined;
    this.#pauseNs = FIRST_PAUSE_NS;
    this.dueNs = 0;
  }

  /**
   * Probes each lost controller a last time. qpair's target ends a controller when it is probed, which protects the
   * later writes of other threads and processes, as they cannot see this fence.
   */
  async close(): Promise<void> {
    this.interrupt();
    for (const lost of this.#lost)
      lost.ended ||= (await finish(this.#ask(lost, CLOSING_TIMEOUT_NS))) === 'unknown to it';
  }

  /** The port in use is asked if it can know, since the lost controller's own may be gone. */
  #ask(lost: LostController, timeoutNs: number): Steps<ProbeAnswer> {
    const endpoint = sharesTable(lost, this.#current) ? this.#current.controller.endpoint : lost.endpoint;
    return askAbout(this.#sockets, lost, endpoint, timeoutNs);
  }

  /** Takes in the controllers of this namespace that other disks have lost, on any of its paths. */
  #catchUp(): void {
    const { controller, identity, namespace } = this.#current;
    forgetPast();
    for (const lost of lostControllers) {
      const sameName = lost.route.nqn === controller.route.nqn && lost.route.remote.namespaceId === namespace.id;
      const ours = sameName && (lost.identity === identity || sharesTable(lost, this.#current));
      if (ours && lost.serial > this.#seenLosses) this.#lost.push(lost);
    }
    this.#seenLosses = losses;
  }
}
