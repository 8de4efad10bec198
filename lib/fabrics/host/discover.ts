import { explain, show } from '../../base/errors.js';
import { type Finding, sentenceOf } from '../../base/finding.js';
import { string } from '../../base/input/check.js';
import { finish, type Steps, settleAll } from '../../nvme/steps.js';
import { net, type Sockets } from '../sockets.js';
import { formatRemote, parseRemote } from '../url.js';
import { listNamespaces, withController } from './association.js';
import { DISCOVERY_PORT, type Directory, type Listing, listingsOf, readDirectory } from './directory.js';
import { attemptError, distinct, resolve, sideTimeoutNs } from './reach.js';
import { type Route, routeTo } from './route.js';

/** A port of a subsystem that a discovery controller lists. */
export interface DiscoveredSubsystem {
  readonly nqn: string;
  readonly address: string;
  readonly port: number;
  /** The namespaces that it offers this host. The list is empty too if the subsystem could not be asked. */
  readonly namespaces: readonly number[];
  /** What to give `open()` for its first namespace. */
  readonly target: string;
}

/** Asks the port that the target string names, or without one both ports where discovery is usual. */
export async function askForDirectory(sockets: Sockets, route: Route): Promise<Directory> {
  const { remote } = route;
  const named = await resolve(remote);
  const usual = remote.namesPort ? [] : named.map(({ address }) => ({ address, port: DISCOVERY_PORT }));
  try {
    return await finish(readDirectory(sockets, route, distinct([...named, ...usual]), remote.keepAliveTimeoutNs));
  } catch (error) {
    throw explain(error, `cannot ask ${remote.host} for its subsystems`);
  }
}

function askForNamespaces(sockets: Sockets, route: Route, listing: Listing): Steps<number[]> {
  return withController(sockets, listing, { ...route, nqn: listing.nqn }, sideTimeoutNs(route.remote), listNamespaces);
}

/** Asks each subsystem for its namespaces. `onOmission` is told of each that does not say. */
export async function describeListings(
  sockets: Sockets,
  route: Route,
  listings: readonly Listing[],
  onOmission?: (finding: Finding) => void,
): Promise<DiscoveredSubsystem[]> {
  const outcomes = await finish(settleAll(listings.map((listing) => askForNamespaces(sockets, route, listing))));
  return listings.map(({ nqn, address, port }, index) => {
    const outcome = outcomes[index];
    if (outcome.status === 'rejected') {
      const { reason, cure } = attemptError({ address, port }, outcome.reason);
      onOmission?.({ cause: `the namespaces of ${show(nqn)} are not listed: ${reason}`, cure });
    }
    const namespaces = outcome.status === 'fulfilled' ? outcome.value : [];
    return { nqn, address, port, namespaces, target: formatRemote({ address, port }, nqn, namespaces[0] ?? null) };
  });
}

function warn(omission: Finding): void {
  process.emitWarning(sentenceOf(omission), { code: 'QPAIR_DISCOVERY' });
}

/** The public function in lib/index.ts states the contract. */
export async function discover(target: string): Promise<DiscoveredSubsystem[]> {
  const route = routeTo(parseRemote(string(target, 'the target of discover()')), '');
  let sockets: Sockets | undefined;
  try {
    sockets = new (net().Sockets)();
    const directory = await askForDirectory(sockets, route);
    directory.omissions.forEach(warn);
    return await describeListings(sockets, route, listingsOf(directory), warn);
  } catch (error) {
    throw explain(error, `cannot ask ${route.remote.host} for its subsystems`);
  } finally {
    sockets?.close();
  }
}
