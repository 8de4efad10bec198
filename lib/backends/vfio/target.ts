import { invalid, show } from '../../base/errors.js';
import { checkSettings, splitQuery } from '../../base/input/settings.js';
import { parseDuration } from '../../base/units.js';

export interface VfioTarget {
  /** As sysfs spells it. */
  readonly pciAddress: string;
  readonly namespaceId: number;
  /** How long a command may take before it is aborted. */
  readonly timeoutNs: number;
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

function parseTimeout(query: string, target: string): number {
  let timeoutNs = DEFAULT_TIMEOUT_NS;
  for (const [, value] of checkSettings(show(target), splitQuery(query), ['timeout'])) {
    timeoutNs = parseDuration(value, `the timeout of ${show(target)}`, 's');
    if (timeoutNs < MIN_TIMEOUT_NS || timeoutNs > MAX_TIMEOUT_NS) {
      throw invalid(`the timeout of ${show(target)} is ${show(value)}`, 'give one from 10ms to 1h');
    }
  }
  return timeoutNs;
}

/** `vfio://ADDRESS[/NAMESPACE][?timeout=DURATION]` */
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
  return { pciAddress, namespaceId, timeoutNs: parseTimeout(query, target) };
}
