import { invalid, show } from '../../base/errors.js';
import { checkSettings, splitQuery } from '../../base/input/settings.js';
import { parseDuration } from '../../base/units.js';

export interface VfioTarget {
  /** As sysfs spells it. */
  readonly pciAddress: string;
  readonly namespaceId: number;
  /** How long a command may take before it is aborted. */
  readonly timeoutNs: number;
  /** How long a shutdown may take. Without it, the controller's own estimate counts. */
  readonly shutdownTimeoutNs?: number | undefined;
}

const DEFAULT_TIMEOUT_NS = 30e9;
const MIN_TIMEOUT_NS = 10e6;
const MAX_TIMEOUT_NS = 3600e9;
const MAX_NAMESPACE_ID = 0xffff_fffe;

/** Takes the short form that lspci prints, too. Undefined if `text` is no PCI address. */
export function parsePciAddress(text: string): string | undefined {
  const match = /^(?:([0-9a-f]{4,8}):)?([0-9a-f]{2}:[01][0-9a-f]\.[0-7])$/.exec(text.trim().toLowerCase());
  if (match === null) return undefined;
  const domain = Number.parseInt(match[1] ?? '0', 16);
  return `${domain.toString(16).padStart(4, '0')}:${match[2]}`;
}

function parseTimeouts(query: string, target: string): Pick<VfioTarget, 'timeoutNs' | 'shutdownTimeoutNs'> {
  const given = new Map<string, number>();
  for (const [name, value] of checkSettings(show(target), splitQuery(query), ['timeout', 'shutdown-timeout'])) {
    const what = `the ${name} of ${show(target)}`;
    const durationNs = parseDuration(value, what, 's');
    if (durationNs < MIN_TIMEOUT_NS || durationNs > MAX_TIMEOUT_NS) {
      throw invalid(`${what} is ${show(value)}`, 'give one from 10ms to 1h');
    }
    given.set(name, durationNs);
  }
  return { timeoutNs: given.get('timeout') ?? DEFAULT_TIMEOUT_NS, shutdownTimeoutNs: given.get('shutdown-timeout') };
}

/** `vfio://ADDRESS[/NAMESPACE][?timeout=DURATION&shutdown-timeout=DURATION]` */
export function parseTarget(target: string): VfioTarget {
  const [, address = '', namespace, query = ''] =
    /^vfio:\/\/([^/?]*)(?:\/([^?]*?)\/?)?(?:\?(.*))?$/is.exec(target.trim()) ?? [];
  const pciAddress = parsePciAddress(address);
  if (pciAddress === undefined) {
    throw invalid(
      `${show(target)} names no PCI address`,
      'write it like vfio://0000:00:04.0/1, as "lspci -D" shows it',
    );
  }
  const namespaceId = namespace ? Number(namespace) : 1;
  if (!/^\d*$/.test(namespace ?? '') || namespaceId < 1 || namespaceId > MAX_NAMESPACE_ID) {
    throw invalid(`the namespace of ${show(target)} is ${show(namespace)}`, 'give a whole number from 1');
  }
  return { pciAddress, namespaceId, ...parseTimeouts(query, target) };
}
