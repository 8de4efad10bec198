import { constants } from 'node:os';
import { QpairError } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { nowNs } from '../../base/system.js';
import type { AnaState } from '../../nvme/ana.js';
import { pause, Race, type Steps } from '../../nvme/steps.js';
import type { Endpoint, Sockets } from '../sockets.js';
import { MAX_PATHS } from '../url.js';
import { type Association, associate, type Contact, hasDropped, makeContact, type PathFacts } from './association.js';
import { linkError } from './channel.js';
import { DISCOVERY_PORT, portsOf, readDirectory } from './directory.js';
import { findPeers } from './probe.js';
import {
  attemptError,
  distinct,
  isAmong,
  isSameEndpoint,
  mostTelling,
  type NamedEndpoints,
  resolveNamed,
  sideTimeoutNs,
} from './reach.js';
import type { Route } from './route.js';

export const PATH_ERROR = 'ERR_QPAIR_NVME_PATH';
/** How long one path is tried alone, before the next is tried beside it. */
const HEAD_START_NS = 250e6;
/** How often `open` asks again while the namespace is changing its state. */
const CHANGE_PAUSE_MS = 100;
/** In an outage, discovery is asked again for paths in the second round of reconnecting, and then this often. */
const ROUNDS_PER_DISCOVERY = 8;
const MAX_SOURCES = 64;

/** The lower, the better. */
const RANKS = { optimized: 0, 'non-optimized': 1, change: 2, inaccessible: 3, 'persistent-loss': 4 } as const;

function serves({ anaState }: PathFacts): boolean {
  return RANKS[anaState] <= RANKS['non-optimized'];
}

/** The error for a port that does not serve the namespace. */
export function standbyError(name: string, namespaceId: number, state: AnaState): QpairError {
  const reason = `${name} does not serve namespace ${namespaceId}, whose ANA state there is "${state}"`;
  const cure = "make that port active, or name the subsystem's other ports with the setting paths=HOST:PORT";
  return new QpairError(PATH_ERROR, reason, { cure });
}

function describeDrive({ identity, namespace: { sizeBytes, blockSize } }: PathFacts): string {
  return `${identity} with ${sizeBytes} bytes in blocks of ${blockSize}`;
}

function isSameDrive(found: PathFacts, first: PathFacts): boolean {
  const sameBlocks = found.namespace.blockSize === first.namespace.blockSize;
  return found.identity === first.identity && sameBlocks && found.namespace.sizeBytes >= first.namespace.sizeBytes;
}

/**
 * The ports through which a host may reach one namespace, and the choice among them. It knows those that the target
 * string names and those that discovery lists. It keeps no connection itself: each choice makes new controllers, and
 * closes all but the best.
 */
export class PathSet {
  /** What `open` had to do otherwise than it was told. */
  readonly findings: Finding[] = [];
  /** The ports that know one another's controllers, so that any of them can say that one has ended. */
  peers: readonly Endpoint[] = [];

  readonly #sockets: Sockets;
  readonly #depth: number;
  #route: Route;
  #resolved: NamedEndpoints;
  #listed: readonly Endpoint[] = [];
  /** The discovery controllers that it has heard of, whether or not they have answered. */
  #sources: readonly Endpoint[] = [];
  #first: PathFacts | undefined;
  #failedRounds = 0;
  #resolving = false;

  constructor(sockets: Sockets, route: Route, resolved: NamedEndpoints, depth: number) {
    this.#sockets = sockets;
    this.#route = route;
    this.#resolved = resolved;
    this.#depth = depth;
  }

  get #named(): Endpoint[] {
    return [...this.#resolved.own, ...this.#resolved.further];
  }

  get endpoints(): Endpoint[] {
    return distinct([...this.#named, ...this.#listed]).slice(0, MAX_PATHS);
  }

  get #discovers(): boolean {
    return this.#route.remote.paths === 'auto' && this.#first?.multipath.hasManyPorts === true;
  }

  /** Whether it knows more than one port, or may yet find another. */
  get mayHaveOthers(): boolean {
    return this.#discovers || this.endpoints.length > 1;
  }

  /**
   * Takes the ports that discovery lists, but only if a named one is among them. Otherwise the host reaches the target
   * through a tunnel or a translated address, and the others would lead round the tunnel, or nowhere.
   */
  adopt(listed: readonly Endpoint[], sources: readonly Endpoint[]): void {
    if (this.#route.remote.paths !== 'auto' || !listed.some((endpoint) => isAmong(this.#named, endpoint))) return;
    this.#listed = listed.slice(0, MAX_PATHS);
    this.#sources = sources.slice(0, MAX_SOURCES);
  }

  /** Makes the first controller. `writes` says whether a fence may be needed later. */
  *open(writes: boolean): Steps<Association> {
    let contact = yield* this.#choose(this.endpoints);
    const first = contact;
    this.#first = first;
    this.#route = first.controller.route;
    const endNs = nowNs() + Math.min(first.multipath.transitionNs, this.#route.remote.reconnectTimeoutNs);
    if (first.anaState !== 'optimized') {
      first.admin.close();
      yield* this.#discover();
      contact = yield* this.#choose(this.endpoints);
    }
    while (contact.anaState === 'change' && nowNs() < endNs) {
      contact.admin.close();
      yield* pause(CHANGE_PAUSE_MS);
      contact = yield* this.#choose(this.endpoints);
    }
    const association = yield* this.associate(contact);
    if (contact === first) yield* this.#discover();
    // qpair's own target has one port, and would end the controller that it is asked about.
    if (writes && association.multipath.hasManyPorts) {
      const { controller } = association;
      this.peers = [
        controller.endpoint,
        ...(yield* findPeers(this.#sockets, controller, this.#besides(controller.endpoint))),
      ];
    }
    this.#noteDetour(first, association);
    return association;
  }

  /** One round of attempts after the controller at `lost` has failed. Another path that works is preferred to it. */
  *reconnect(lost: Endpoint): Steps<Association> {
    if (this.#failedRounds++ % ROUNDS_PER_DISCOVERY === 1) yield* this.#discover();
    const others = this.#besides(lost);
    const order = isAmong(this.endpoints, lost) ? [...others, lost] : others;
    const association = yield* this.associate(yield* this.#choose(order, lost));
    this.#failedRounds = 0;
    return association;
  }

  /**
   * Looks for a controller to move to, while `current` goes on working. After an ANA event any that serves will do,
   * even one on the same port, because a controller reports only one event to a host that cannot ask it for the next.
   */
  *survey({ controller: { endpoint } }: PathFacts, afterEvent: boolean): Steps<Contact | undefined> {
    yield* this.#discover();
    const others = this.#besides(endpoint);
    if (others.length === 0 && !afterEvent) return undefined;
    try {
      const contact = yield* this.#choose(afterEvent ? [endpoint, ...others] : others);
      if (afterEvent ? serves(contact) : contact.anaState === 'optimized') return contact;
      contact.admin.close();
    } catch {
      // The current path still works, and its own failure would be noticed.
    }
    return undefined;
  }

  /** A restarted target's name may have a new address. The answer comes only if the event loop runs. */
  resolveAgain(): void {
    if (this.#resolving) return;
    this.#resolving = true;
    void Promise.allSettled([resolveNamed(this.#route.remote)]).then(([outcome]) => {
      if (outcome.status === 'fulfilled') this.#resolved = outcome.value;
      this.#resolving = false;
    });
  }

  /** Takes over a controller, and connects its I/O queue. */
  *associate(contact: Contact): Steps<Association> {
    const { admin, name, namespace, anaState } = contact;
    try {
      if (!serves(contact)) throw standbyError(name, namespace.id, anaState);
      return yield* associate(this.#sockets, contact, this.#depth);
    } catch (error) {
      throw attemptError(contact.controller.endpoint, error);
    } finally {
      admin.close();
    }
  }

  #besides(endpoint: Endpoint): Endpoint[] {
    return this.endpoints.filter((other) => !isSameEndpoint(other, endpoint));
  }

  *#contact(endpoint: Endpoint): Steps<Contact> {
    const contact = yield* makeContact(this.#sockets, endpoint, this.#route);
    if (this.#first === undefined || isSameDrive(contact, this.#first)) return contact;
    contact.admin.close();
    const reason =
      `${contact.name} now serves another drive under that name: ${describeDrive(contact)}, and not ` +
      describeDrive(this.#first);
    const cure = 'serve the same drive with the same UUID, or open the target again';
    throw new QpairError('ERR_QPAIR_DISCONNECTED', reason, { cure });
  }

  /**
   * Returns the best controller that `endpoints` give, whatever its ANA state, or throws if none gives any. They are
   * tried in order, each with a head start, so that a port that never answers delays the others only a little.
   */
  *#choose(endpoints: readonly Endpoint[], suspect?: Endpoint): Steps<Contact> {
    const rankOf = ({ anaState, controller }: Contact) =>
      Math.max(RANKS[anaState], suspect && isSameEndpoint(controller.endpoint, suspect) ? RANKS['non-optimized'] : 0);
    const race = new Race<Contact>();
    const errors: QpairError[] = [];
    let best: Contact | undefined;
    let isChosen = false;
    try {
      for (let started = 0, nextNs = 0, endNs = Infinity; ; yield) {
        if (started < endpoints.length && (race.size === 0 || best !== undefined || nowNs() > nextNs)) {
          race.add(this.#contact(endpoints[started++]));
          nextNs = nowNs() + HEAD_START_NS;
        }
        if (best !== undefined && hasDropped(best)) throw linkError(best.name, constants.errno.ECONNRESET);
        for (const [index, outcome] of race.advance()) {
          if (outcome.status === 'rejected') {
            errors[index] = attemptError(endpoints[index], outcome.reason);
          } else if (best === undefined || rankOf(outcome.value) < rankOf(best)) {
            best?.admin.close();
            best = outcome.value;
          } else {
            outcome.value.admin.close();
          }
        }
        const isOver = race.size === 0 && started === endpoints.length;
        if (best === undefined && isOver) throw mostTelling(errors.filter(Boolean));
        if (best === undefined) continue;
        // The best so far sends no keep-alives yet, and its state may change, so it is not kept waiting for long.
        endNs = Math.min(endNs, nowNs() + sideTimeoutNs(this.#route.remote) / (serves(best) ? 2 : 1));
        isChosen = rankOf(best) === 0 || isOver || nowNs() > endNs;
        if (isChosen) return best;
      }
    } finally {
      race.abandon();
      if (!isChosen) best?.admin.close();
    }
  }

  *#discover(): Steps<void> {
    const { remote, nqn } = this.#route;
    if (!this.#discovers) return;
    const usual = this.#named.map(({ address }) => ({ address, port: DISCOVERY_PORT }));
    const roots = distinct([...this.#sources, ...this.endpoints, ...usual]);
    try {
      const directory = yield* readDirectory(this.#sockets, this.#route, roots, sideTimeoutNs(remote));
      // A port that is down is missing from some lists, and may come back.
      this.adopt(distinct([...portsOf(directory, nqn), ...this.#listed]), directory.asked);
    } catch {
      // A target need not offer discovery.
    }
  }

  #noteDetour(first: PathFacts, chosen: PathFacts): void {
    const { own } = this.#resolved;
    if (isAmong(own, chosen.controller.endpoint)) return;
    const { host, port } = this.#route.remote;
    const why = isAmong(own, first.controller.endpoint)
      ? `${first.name} has the ANA state "${first.anaState}"`
      : `port ${port} of ${host} did not give an optimized path in time`;
    this.findings.push({ cause: `${why}, so the disk uses ${chosen.name}`, cure: null });
  }
}
