// The lost controllers of all the process's disks, open or closed. They are shared because a write that failed on one
// disk may be retried on another, and because a disk's side core is another thread than its owner.
import { nowNs } from '../../base/system.js';
import { type Endpoint, net } from '../sockets.js';
import type { Association } from './association.js';
import { isAmong } from './reach.js';

/** A controller that was lost with a write or trim unanswered, which it may yet carry out. It holds no key. */
export interface LostController {
  /** Its notice's. */
  readonly number: number;
  readonly nqn: string;
  readonly hostNqn: string;
  /** In hexadecimal. */
  readonly hostId: string;
  readonly endpoint: Endpoint;
  readonly id: number;
  readonly namespaceId: number;
  /** The namespace's identity, and the subsystem's serial number. */
  readonly identity: string;
  readonly serial: string;
  /** The ports that knew of it, its own among them. */
  readonly peers: readonly Endpoint[];
  /** When its keep-alive timer has surely ended it. */
  readonly expiresNs: number;
}

/** Call it just after the sockets of `association` were reset. `peers` know one another's controllers. */
export function reportLoss(association: Association, peers: readonly Endpoint[]): void {
  const { controller, namespace, identity, abilities, lingerNs } = association;
  const { route, endpoint, id } = controller;
  const lost: Omit<LostController, 'number'> = {
    nqn: route.nqn,
    hostNqn: route.hostNqn,
    hostId: route.hostId.toString('hex'),
    endpoint,
    id,
    namespaceId: namespace.id,
    identity,
    serial: abilities.serial,
    peers: isAmong(peers, endpoint) ? peers : [endpoint],
    expiresNs: nowNs() + lingerNs,
  };
  net().postNotice(JSON.stringify(lost));
}

/** Those that may still be running, oldest first. */
export function listLosses(): LostController[] {
  const all = net()
    .readNotices()
    .map(([number, text]): LostController => ({ ...JSON.parse(text), number }));
  const now = nowNs();
  for (const lost of all) if (lost.expiresNs <= now) forgetLoss(lost);
  return all.filter(({ expiresNs }) => expiresNs > now);
}

export function forgetLoss({ number }: LostController): void {
  net().withdrawNotice(number);
}
