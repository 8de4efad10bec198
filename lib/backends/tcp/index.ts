import { codeOf, explain, invalid, messageOf, QpairError, unsupported } from '../../base/errors.js';
import { insistsOnPolling, pollingWithoutDevice } from '../../base/request.js';
import { associate, firstOf, resolve } from '../../fabrics/host/association.js';
import { NO_SUBSYSTEM } from '../../fabrics/host/connect-queue.js';
import { type DiscoveredSubsystem, listSubsystems } from '../../fabrics/host/discover.js';
import { routeTo } from '../../fabrics/host/route.js';
import { type Endpoint, net, type Sockets } from '../../fabrics/sockets.js';
import { parseRemote, type Remote } from '../../fabrics/url.js';
import { finish } from '../../nvme/steps.js';
import type { Backend, BackendOptions } from '../backend.js';
import { TcpBackend } from './backend.js';

const MAX_LISTED = 8;

function offer(found: readonly DiscoveredSubsystem[]): string {
  const targets = found.slice(0, MAX_LISTED).map(({ target }) => target);
  return `open ${targets.join(' or ')}${found.length > MAX_LISTED ? ', or another from discover()' : ''}`;
}

async function onlySubsystem(remote: Remote, endpoints: readonly Endpoint[]): Promise<DiscoveredSubsystem> {
  const found = await listSubsystems(remote, endpoints);
  if (found.length === 0) {
    const { hostNqn } = routeTo(remote, '');
    throw new QpairError(NO_SUBSYSTEM, `${remote.host} offers the host ${hostNqn} no subsystem`, {
      cure: 'allow that host there',
    });
  }
  if (found.some(({ nqn }) => nqn !== found[0].nqn)) {
    throw invalid(`${remote.host} offers more than one subsystem`, offer(found));
  }
  return found.find(({ port }) => port === remote.port) ?? found[0];
}

async function connect(remote: Remote, options: BackendOptions, sockets: Sockets): Promise<Backend> {
  const endpoints = await resolve(remote);
  if (remote.nqn === undefined) {
    const { nqn, address, port } = await onlySubsystem(remote, endpoints);
    return connect({ ...remote, nqn, port, host: port === remote.port ? remote.host : address }, options, sockets);
  }
  const route = routeTo(remote, remote.nqn);
  const { depth } = options;
  const first = await finish(firstOf(endpoints, (endpoint) => associate(sockets, endpoint, route, depth))).catch(
    async (error: unknown) => {
      if (codeOf(error) !== NO_SUBSYSTEM) throw error;
      const found = await listSubsystems(remote, endpoints).catch(() => []);
      throw new QpairError(NO_SUBSYSTEM, messageOf(error), { cure: found.length > 0 ? offer(found) : 'check the NQN' });
    },
  );
  if (options.write && first.namespace.writeProtected) {
    const cure = 'open it without write, or export it writable (qpair serve --write)';
    throw new QpairError('EROFS', `${first.name} exports ${route.nqn} read-only`, { cure });
  }
  return new TcpBackend({ sockets, route, endpoints, depth, first }, pollingWithoutDevice(options.polling));
}

export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const remote = parseRemote(target);
  if (insistsOnPolling(options.polling)) {
    throw unsupported('a remote drive cannot be polled itself, only its socket', 'use the policy poll, lhp or pas');
  }
  let sockets: Sockets | undefined;
  try {
    sockets = new (net().Sockets)();
    return await connect(remote, options, sockets);
  } catch (error) {
    sockets?.close();
    throw explain(error, `cannot open ${target}`);
  }
}
