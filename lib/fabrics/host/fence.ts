import type { Clock } from '../../base/request.js';
import { nowNs } from '../../base/system.js';
import { finish, type Steps } from '../../nvme/steps.js';
import type { Sockets } from '../sockets.js';
import { type Association, ATTEMPT_TICK_NS, type ControllerAddress, hasEnded } from './association.js';

const FIRST_PAUSE_NS = 10e6;
const MAX_PAUSE_NS = 1e9;
/** The limit on each step of the probe that closing makes. */
const CLOSING_TIMEOUT_NS = 1e9;

/** A controller that was lost with a write or trim unanswered, which it may yet carry out. */
interface LostController extends ControllerAddress {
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

function sameSubsystem(a: ControllerAddress, b: ControllerAddress): boolean {
  const samePort = a.endpoint.address === b.endpoint.address && a.endpoint.port === b.endpoint.port;
  return samePort && a.route.nqn === b.route.nqn;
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
  #current: ControllerAddress;
  #seenLosses = 0;
  #probe: Steps<boolean> | undefined;
  #pauseNs = FIRST_PAUSE_NS;

  constructor(sockets: Sockets, { controller }: Association) {
    this.#sockets = sockets;
    this.#current = controller;
  }

  get raised(): boolean {
    if (this.#seenLosses !== losses) this.#catchUp();
    return this.#lost.length > 0;
  }

  /** Raises the fence, just after the sockets of `association` were reset. */
  raise({ controller, lingerNs }: Association): void {
    this.#catchUp();
    const lost = { ...controller, expiresNs: nowNs() + lingerNs, serial: ++losses, ended: false };
    lostControllers.add(lost);
    this.#lost.push(lost);
    this.#seenLosses = losses;
  }

  /** Takes note of a new controller. A target gives out an id again only once its last holder has ended. */
  notice({ controller }: Association): void {
    this.#current = controller;
    for (const lost of [...lostControllers, ...this.#lost]) {
      if (lost.id === controller.id && sameSubsystem(lost, controller)) lost.ended = true;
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
      this.#probe ??= hasEnded(this.#sockets, lost, lost.route.remote.keepAliveTimeoutNs);
      const step = this.#probe.next();
      this.dueNs = clock.nowNs + ATTEMPT_TICK_NS;
      if (!step.done) return;
      this.#probe = undefined;
      lost.ended = step.value;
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
    this.#probe?.return(false);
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
    for (const lost of this.#lost) lost.ended ||= await finish(hasEnded(this.#sockets, lost, CLOSING_TIMEOUT_NS));
  }

  /** Takes in the controllers of this namespace that other disks have lost. */
  #catchUp(): void {
    const { namespaceId } = this.#current.route.remote;
    forgetPast();
    for (const lost of lostControllers) {
      const ours = sameSubsystem(lost, this.#current) && lost.route.remote.namespaceId === namespaceId;
      if (ours && lost.serial > this.#seenLosses) this.#lost.push(lost);
    }
    this.#seenLosses = losses;
  }
}
