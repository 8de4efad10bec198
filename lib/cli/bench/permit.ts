// `QPAIR_ALLOW_DESTROY` names the devices that a job may write, for a program that runs qpair and cannot add a flag.

import { isAbsolute } from 'node:path';
import { hasScheme, schemeOf } from '../../backends/schemes.js';
import { QpairError } from '../../base/errors.js';
import { fileIdentity, statusOf } from '../../base/os/file-identity.js';
import { nameList } from '../../workload/jobs/values.js';
import type { DestroyPermit } from '../../workload/plan/plan.js';

const VARIABLE = 'QPAIR_ALLOW_DESTROY';

/** What cannot be parsed names no device. */
function unlessFaulty<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error instanceof QpairError) return undefined;
    throw error;
  }
}

/** Spaces, commas or colons part the names, but a path that exists keeps its colons, as those in /dev/disk do. */
function namesIn(list: string): string[] {
  const words = list.split(/[\s,]+/);
  const names = words.flatMap((word) => (statusOf(word) ? word : (unlessFaulty(() => nameList(word, VARIABLE)) ?? [])));
  return names.filter((name) => hasScheme(name) || isAbsolute(name));
}

/** Which devices the variable allows. A disk and each of its partitions are different devices. */
export async function permitOf(environment: NodeJS.ProcessEnv = process.env): Promise<DestroyPermit> {
  const names = namesIn(environment[VARIABLE] ?? '');
  if (names.length === 0) return false;
  const { parseTarget } = await import('../../backends/vfio/target.js');
  const { parseRemote } = await import('../../fabrics/url.js');

  /** The settings after a `?` say how to reach a device, and not which. */
  function deviceOf(target: string): string | undefined {
    const engine = schemeOf(target)?.engine;
    if (engine === 'vfio') {
      const { pciAddress, namespaceId } = parseTarget(target);
      return `vfio ${pciAddress} ${namespaceId}`;
    }
    if (engine === 'tcp') {
      const { host, port, nqn = '', namespaceId } = parseRemote(target);
      return `tcp ${host.toLowerCase()} ${port} ${namespaceId} ${nqn}`;
    }
    if (engine !== undefined) return target;
    const status = statusOf(target);
    return status && fileIdentity(status);
  }

  const allowed = new Set(names.flatMap((name) => unlessFaulty(() => deviceOf(name)) ?? []));
  return (target) => allowed.has(deviceOf(target) ?? '');
}
