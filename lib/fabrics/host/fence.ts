import type { Clock } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import { identifyController } from '../../nvme/identify.js';
import { abandon, finish, type Steps } from '../../nvme/steps.js';
import { net, type Sockets } from '../sockets.js';
import { type Association, ATTEMPT_TICK_NS, type ControllerAddress, withController } from './association.js';
import { forgetLoss, type LostController, listLosses } from './losses.js';
import { askAbout } from './probe.js';
import { isAmong } from './reach.js';

const FIRST_PAUSE_NS = 10e6;
const MAX_PAUSE_NS = 1e9;
/** The limit on each step of the probe that closing makes. */
const CLOSING_TIMEOUT_NS = 1e9;

/**
 * Whether a controller comes from the table that held a lost one. The address alone does not say, because another
 * machine may have taken it over.
 */
function sharesTable(lost: LostController, { controller, abilities }: Association): boolean {
  return (
    lost.nqn === controller.route.nqn && lost.serial === abilities.serial && isAmong(lost.peers, controller.endpoint)
  );
}

/** The serial number of the subsystem that answers at a port now; undefined if none does. */
function* serialAt(
  sockets: Sockets,
  { route, endpoint }: ControllerAddress,
  timeoutNs: number,
): Steps<string | undefined> {
  try {
    return (yield* withController(sockets, endpoint, route, timeoutNs, identifyController)).serial;
  } catch {
    return undefined;
  }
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
  readonly #net = net();
  #lost: LostController[] = [];
  /** The session's latest controller. */
  #current: Association;
  /** The version of the process's notices that `#lost` follows, and the number of the last that it has taken in. */
  #seenVersion = 0;
  #seenNumber = 0;
  #probe: Steps<boolean> | undefined;
  #pauseNs = FIRST_PAUSE_NS;

  constructor(sockets: Sockets, first: Association) {
    this.#sockets = sockets;
    this.#current = first;
  }

  get raised(): boolean {
    if (this.#seenVersion !== this.#net.noticesVersion()) this.catchUp();
    return this.#lost.length > 0;
  }

  /** Takes in the controllers of this namespace that any disk has lost, and drops those that have been seen to end. */
  catchUp(): void {
    const { controller, identity, namespace } = this.#current;
    const [oldest] = this.#lost;
    this.#seenVersion = this.#net.noticesVersion();
    const listed = listLosses();
    const now = nowNs();
    // One whose time is up leaves the list too, and `step` then asks about it a last time.
    this.#lost = this.#lost.filter(
      (lost) => lost.expiresNs <= now || listed.some(({ number }) => number === lost.number),
    );
    for (const lost of listed.filter(({ number }) => number > this.#seenNumber)) {
      const sameName = lost.nqn === controller.route.nqn && lost.namespaceId === namespace.id;
      if (sameName && (lost.identity === identity || isAmong(lost.peers, controller.endpoint))) this.#lost.push(lost);
      this.#seenNumber = lost.number;
    }
    if (this.#lost[0] !== oldest) this.interrupt();
  }

  /** Takes note of a new controller. A target gives out an id again only once its last holder has ended. */
  notice(association: Association): void {
    this.#current = association;
    for (const lost of [...listLosses(), ...this.#lost]) {
      if (lost.id === association.controller.id && sharesTable(lost, association)) this.#forget(lost);
    }
  }

  /**
   * Advances the probe that asks the target whether the oldest lost controller still exists. It never blocks. Call it
   * only while the fence is raised.
   */
  step(clock: Clock): void {
    const [lost] = this.#lost;
    if (this.#probe === undefined && clock.nowNs < this.dueNs) return;
    this.#probe ??= this.#hasEnded(lost, this.#current.controller.route.remote.keepAliveTimeoutNs, true);
    const step = this.#probe.next();
    this.dueNs = clock.nowNs + ATTEMPT_TICK_NS;
    if (!step.done) return;
    this.#probe = undefined;
    // The expiry is checked only after a probe has finished, because a target that was itself paused may not have run
    // its keep-alive timer yet.
    if (step.value || clock.nowNs >= lost.expiresNs) {
      if (!step.value) this.timeouts++;
      this.#forget(lost);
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
   * later writes of other processes, as they cannot see this fence.
   */
  async close(): Promise<void> {
    this.interrupt();
    for (const lost of this.#lost) {
      if (await finish(this.#hasEnded(lost, CLOSING_TIMEOUT_NS, false))) forgetLoss(lost);
    }
  }

  #forget(lost: LostController): void {
    forgetLoss(lost);
    this.#lost = this.#lost.filter(({ number }) => number !== lost.number);
    this.interrupt();
  }

  /**
   * The port in use is asked if it can know, since the lost controller's own may be gone. Unless the session
   * `isConnected` to the port that answers, its serial number is checked afresh.
   */
  *#hasEnded(lost: LostController, timeoutNs: number, isConnected: boolean): Steps<boolean> {
    const { route, endpoint } = this.#current.controller;
    const canKnow = sharesTable(lost, this.#current);
    const asked = {
      route: { ...route, hostNqn: lost.hostNqn, hostId: Buffer.from(lost.hostId, 'hex') },
      endpoint: canKnow ? endpoint : lost.endpoint,
      id: lost.id,
    };
    if ((yield* askAbout(this.#sockets, asked, timeoutNs)) !== 'unknown to it') return false;
    return (canKnow && isConnected) || (yield* serialAt(this.#sockets, asked, timeoutNs)) === lost.serial;
  }
}
