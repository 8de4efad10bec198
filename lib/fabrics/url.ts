import { isIPv6 } from 'node:net';
import { invalid, show } from '../base/errors.js';
import { integer, oneOf } from '../base/input/check.js';
import { checkSettings, percentDecoded, splitQuery } from '../base/input/settings.js';
import { parseDuration } from '../base/units.js';
import { type Batching, checkBatching, FREIGHT_OPTIONS, parseBatching, parseSwitch } from './batching.js';
import { checkNqn, DEFAULT_PORT } from './connect.js';
import { BOTH_DIGESTS, PduFlag } from './pdu.js';
import { type Endpoint, formatEndpoint } from './sockets.js';

export interface NamedPort {
  /** A name or a numeric address. */
  readonly host: string;
  readonly port: number;
}

/** An `nvme+tcp://` target, with the defaults filled in. */
export interface Remote extends NamedPort {
  /** Whether `port` and `namespaceId` were given, and are not just the defaults. */
  readonly namesPort: boolean;
  readonly namesNamespace: boolean;
  /** The subsystem's other ports, or `'auto'` to ask discovery for them. */
  readonly paths: readonly NamedPort[] | 'auto';
  /** Whether urgent requests may have a connection of their own. */
  readonly urgentQueue: boolean;
  /** Undefined to take the only subsystem that discovery finds. */
  readonly nqn: string | undefined;
  readonly namespaceId: number;
  /** Undefined for this machine's. */
  readonly hostNqn: string | undefined;
  /** The files of the keys with which the host and the controller prove who they are. */
  readonly secretFile: string | undefined;
  readonly controllerSecretFile: string | undefined;
  readonly digests: number;
  readonly batching: Batching;
  readonly reconnectTimeoutNs: number;
  readonly keepAliveTimeoutNs: number;
  readonly ioTimeoutNs: number;
}

const FORM = 'write it like nvme+tcp://HOST:4420/NQN/1, with an IPv6 address in brackets';
const PARTS = /^nvme\+tcp:\/\/(?:\[([^\]]+)\]|([^\s/?:@[\]]+))(?::([^/?]*))?(?:\/([^?]*))?(?:\?(.*))?$/is;
const PATH = /^(?:\[([^\]]+)\]|([^\s/?:@[\]]+))(?::([^:]*))?$/;
/** A port alone, or a word that was meant for the whole setting. */
const NO_HOST = /^(\d+|auto|none|off|no|false)$/i;
/** The most ports of one subsystem that a host uses. */
export const MAX_PATHS = 16;
const MAX_URL_LENGTH = 4096;
const MAX_NAMESPACE_ID = 0xffff_fffe;
const DAY_NS = 86_400e9;

const DIGESTS = { 0: 0, 1: BOTH_DIGESTS, header: PduFlag.headerDigest, data: PduFlag.dataDigest };
const TIMEOUTS = {
  'reconnect-timeout': { defaultNs: 30e9, minNs: 0, range: '0 to 1d' },
  'keep-alive-timeout': { defaultNs: 15e9, minNs: 0.1e9, range: '100ms to 1d' },
  'io-timeout': { defaultNs: 30e9, minNs: 0.1e9, range: '100ms to 1d' },
};
const SETTINGS = [
  'batching',
  'digest',
  'hostnqn',
  'paths',
  'urgent-queue',
  'secret-file',
  'controller-secret-file',
  ...Object.keys(TIMEOUTS),
  ...Object.keys(FREIGHT_OPTIONS),
];

function parseTimeout(settings: Map<string, string>, name: keyof typeof TIMEOUTS): number {
  const { defaultNs, minNs, range } = TIMEOUTS[name];
  const text = settings.get(name);
  const ns = text === undefined ? defaultNs : parseDuration(text, `the setting ${name}`, 's');
  if (ns < minNs || ns > DAY_NS) throw invalid(`the setting ${name} is ${show(text)}`, `give from ${range}`);
  return ns;
}

/** Digits as a number, so that a check quotes anything else as it was typed. */
export function digitsOr(text: string): number | string {
  return /^\d+$/.test(text) ? Number(text) : text;
}

function parsePaths(text: string): Remote['paths'] {
  if (text.toLowerCase() === 'auto') return 'auto';
  if (text.toLowerCase() === 'none') return [];
  const items = text
    .split(',')
    .map((item) => item.trim())
    .filter((item) => item !== '');
  const cure = `give auto, none, or up to ${MAX_PATHS - 1} ports like 10.0.0.8:4420,[fd00::8]:4420`;
  if (items.length === 0 || items.length >= MAX_PATHS) throw invalid(`the setting paths is ${show(text)}`, cure);
  return items.map((item) => {
    const [, bracketed, name, port = String(DEFAULT_PORT)] = PATH.exec(item) ?? [];
    if (name === undefined ? !isIPv6(bracketed ?? '') : NO_HOST.test(item))
      throw invalid(`the setting paths has ${show(item)}`, cure);
    return { host: bracketed ?? name, port: integer(1, 0xffff)(digitsOr(port), `the port of the path ${show(item)}`) };
  });
}

export function parseRemote(target: string): Remote {
  const parts = target.length > MAX_URL_LENGTH ? null : PARTS.exec(target.trim());
  if (parts === null) throw invalid(`${show(target)} is not an NVMe/TCP target`, FORM);
  const [, bracketed, name, port, path = '', query = ''] = parts;
  const [nqn = '', namespace, ...rest] = path.replace(/\/$/, '').split('/');
  if ((bracketed !== undefined && !isIPv6(bracketed.replace('%25', '%'))) || port?.includes(':') || rest.length > 0) {
    throw invalid(`${show(target)} is not an NVMe/TCP target`, FORM);
  }
  // As on the command line, a flag may stand alone.
  const given = splitQuery(query).map((each) => ({ ...each, value: each.value ?? '1' }));
  const settings = new Map(checkSettings('nvme+tcp', given, SETTINGS));
  const hostNqn = settings.get('hostnqn');
  const digest = oneOf(['0', '1', 'header', 'data'])(settings.get('digest') ?? '0', 'the setting digest');
  const batching = parseBatching((option) => settings.get(option), 'the setting ');
  return {
    host: bracketed?.replace('%25', '%') ?? name,
    port: integer(1, 0xffff)(digitsOr(port ?? String(DEFAULT_PORT)), `the port of ${show(target)}`),
    namesPort: port !== undefined,
    namesNamespace: namespace !== undefined,
    paths: parsePaths(settings.get('paths') ?? 'auto'),
    urgentQueue: parseSwitch(settings.get('urgent-queue') ?? '1', 'the setting urgent-queue'),
    nqn: nqn === '' ? undefined : checkNqn(percentDecoded(nqn), 'the NQN'),
    namespaceId: integer(1, MAX_NAMESPACE_ID)(digitsOr(namespace ?? '1'), `the namespace of ${show(target)}`),
    hostNqn: hostNqn === undefined ? undefined : checkNqn(hostNqn, 'the setting hostnqn'),
    secretFile: settings.get('secret-file'),
    controllerSecretFile: settings.get('controller-secret-file'),
    digests: DIGESTS[digest],
    batching: checkBatching(batching, 'the setting batching'),
    reconnectTimeoutNs: parseTimeout(settings, 'reconnect-timeout'),
    keepAliveTimeoutNs: parseTimeout(settings, 'keep-alive-timeout'),
    ioTimeoutNs: parseTimeout(settings, 'io-timeout'),
  };
}

/** The target that names a namespace of a subsystem, or with `null` just the subsystem. */
export function formatRemote(endpoint: Endpoint, nqn: string, namespaceId: number | null = 1): string {
  const subsystem = `nvme+tcp://${formatEndpoint(endpoint)}/${nqn.replace(/[%/?#]/g, encodeURIComponent)}`;
  return namespaceId === null ? subsystem : `${subsystem}/${namespaceId}`;
}
