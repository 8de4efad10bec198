// What every attempt to reach a target shares: finding its addresses, and explaining a failure.
import { lookup } from 'node:dns/promises';
import { explain, fromSyscall, QpairError, show } from '../../base/errors.js';
import { ProtocolError } from '../pdu.js';
import { type Endpoint, formatEndpoint } from '../sockets.js';
import type { NamedPort, Remote } from '../url.js';
import { protocolError } from './channel.js';

const MAX_SIDE_WAIT_NS = 2e9;

/** The limit on each step of a question that the host can do without, such as one to a port that discovery listed. */
export function sideTimeoutNs({ keepAliveTimeoutNs }: Remote): number {
  return Math.min(keepAliveTimeoutNs, MAX_SIDE_WAIT_NS);
}

export async function resolve({ host, port }: NamedPort): Promise<Endpoint[]> {
  try {
    return (await lookup(host, { all: true })).map(({ address }) => ({ address, port }));
  } catch (cause) {
    const cure = 'check the name, or give a numeric address';
    throw new QpairError('ENOTFOUND', `cannot find the address of ${show(host)}`, { cure, cause });
  }
}

/** The addresses of a target string's own host, and those of its setting `paths`. */
export interface NamedEndpoints {
  readonly own: readonly Endpoint[];
  readonly further: readonly Endpoint[];
}

/** It rejects only if no name has an address, since a gateway that is down may have lost its name too. */
export async function resolveNamed(remote: Remote): Promise<NamedEndpoints> {
  const outcomes = await Promise.allSettled([remote, ...(remote.paths === 'auto' ? [] : remote.paths)].map(resolve));
  const [own, ...further] = outcomes.map((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []));
  if (outcomes[0].status === 'rejected' && further.flat().length === 0) throw outcomes[0].reason;
  return { own, further: further.flat() };
}

export function isSameEndpoint(a: Endpoint, b: Endpoint): boolean {
  return a.port === b.port && a.address.toLowerCase() === b.address.toLowerCase();
}

export function isAmong(endpoints: readonly Endpoint[], endpoint: Endpoint): boolean {
  return endpoints.some((other) => isSameEndpoint(other, endpoint));
}

export function distinct(endpoints: readonly Endpoint[]): Endpoint[] {
  return endpoints.filter((endpoint, index) => !isAmong(endpoints.slice(0, index), endpoint));
}

/** The error for an attempt on one endpoint that threw `error`. */
export function attemptError(endpoint: Endpoint, error: unknown): QpairError {
  const name = formatEndpoint(endpoint);
  return error instanceof ProtocolError ? protocolError(name, error) : explain(error, `cannot reach ${name}`);
}

/** Of the errors of several attempts, that of the first where something answered, or else the first. */
export function mostTelling(errors: readonly QpairError[]): QpairError {
  return errors.find(({ code }) => code.startsWith('ERR_QPAIR')) ?? fromSyscall(errors[0], 'connect');
}
