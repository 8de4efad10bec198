import { codeOf, explain, invalid, messageOf, QpairError, unsupported } from '../../base/errors.js';
import { insistsOnPolling, pollingWithoutDevice } from '../../base/request.js';
import { NO_SUBSYSTEM } from '../../fabrics/host/connect-queue.js';
import { type Directory, type Listing, listingsOf, portsOf } from '../../fabrics/host/directory.js';
import { askForDirectory, describeListings } from '../../fabrics/host/discover.js';
import { PathSet } from '../../fabrics/host/paths.js';
import { resolveNamed } from '../../fabrics/host/reach.js';
import { type Route, routeTo } from '../../fabrics/host/route.js';
import { net, type Sockets } from '../../fabrics/sockets.js';
import { parseRemote } from '../../fabrics/url.js';
import { finish } from '../../nvme/steps.js';
import type { Backend, BackendOptions } from '../backend.js';
import { TcpBackend } from './backend.js';

const MAX_LISTED = 8;

/** A cure that lists what may be opened. */
async function offer(sockets: Sockets, route: Route, listings: readonly Listing[]): Promise<string> {
  const targets = (await describeListings(sockets, route, listings.slice(0, MAX_LISTED))).map(({ target }) => target);
  return `open ${targets.join(' or ')}${listings.length > MAX_LISTED ? ', or another from discover()' : ''}`;
}

/** The route to the one subsystem of the nearest discovery controller that lists any. */
async function toOnlySubsystem(sockets: Sockets, route: Route, directory: Directory): Promise<Route> {
  const { remote, hostNqn } = route;
  const nearest = directory.logs.find(({ subsystems }) => subsystems.length > 0);
  if (nearest === undefined) {
    const [omission] = directory.omissions;
    const reason = `${remote.host} offers the host ${hostNqn} no subsystem${omission ? `, and ${omission.cause}` : ''}`;
    throw new QpairError(NO_SUBSYSTEM, reason, { cure: omission?.cure ?? 'allow that host there' });
  }
  const found = nearest.subsystems;
  if (found.some(({ nqn }) => nqn !== found[0].nqn)) {
    throw invalid(`${remote.host} offers more than one subsystem`, await offer(sockets, route, found));
  }
  // Where the subsystem is on the port that was asked, the host's name is kept, because the address that the target
  // lists may be one behind a translation.
  const isDirect = nearest === directory.logs[0] && found.some(({ port }) => port === nearest.from.port);
  const { nqn, address, port } = found[0];
  const place = isDirect ? { port: nearest.from.port } : { host: address, port };
  return { ...route, nqn, remote: { ...remote, ...place } };
}

async function connect(given: Route, { depth, write, polling }: BackendOptions, sockets: Sockets): Promise<Backend> {
  const directory = given.remote.nqn === undefined ? await askForDirectory(sockets, given) : undefined;
  const route = directory === undefined ? given : await toOnlySubsystem(sockets, given, directory);
  const paths = new PathSet(sockets, route, await resolveNamed(route.remote), depth);
  if (directory !== undefined) paths.adopt(portsOf(directory, route.nqn), directory.asked);
  const first = await finish(paths.open(write)).catch(async (error: unknown) => {
    if (codeOf(error) !== NO_SUBSYSTEM) throw error;
    const found = await askForDirectory(sockets, route).then(listingsOf, () => []);
    const cure = found.length > 0 ? await offer(sockets, route, found) : 'check the NQN';
    throw new QpairError(NO_SUBSYSTEM, messageOf(error), { cure });
  });
  if (write && first.namespace.writeProtected) {
    const cure = 'open it without write, or export it writable (qpair serve --write)';
    throw new QpairError('EROFS', `${first.name} exports ${route.nqn} read-only`, { cure });
  }
  return new TcpBackend({ sockets, paths, depth, first }, pollingWithoutDevice(polling));
}

export function inputsOf(target: string): { role: string; path: string }[] {
  const { secretFile, controllerSecretFile } = parseRemote(target);
  const files = Object.entries({ 'the secret file': secretFile, 'the controller secret file': controllerSecretFile });
  return files.flatMap(([role, path]) => (path === undefined ? [] : [{ role, path }]));
}

export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const parsed = parseRemote(target);
  // A host that polls never has to be woken, and so gains nothing from splitting its load.
  const splitsLoad = parsed.batching.splitsLoad && pollingWithoutDevice(options.polling) === 'none';
  const remote = { ...parsed, batching: { ...parsed.batching, splitsLoad } };
  if (insistsOnPolling(options.polling)) {
    throw unsupported('a remote drive cannot be polled itself, only its socket', 'use the policy poll, lhp or pas');
  }
  let sockets: Sockets | undefined;
  try {
    sockets = new (net().Sockets)();
    return await connect(routeTo(remote, remote.nqn ?? ''), options, sockets);
  } catch (error) {
    sockets?.close();
    throw explain(error, `cannot open ${target}`);
  }
}
