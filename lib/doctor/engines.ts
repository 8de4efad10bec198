import fs from 'node:fs';
import { isDeviceNode } from '../admin/controller.js';
import { zoneRule } from '../backends/file/unusable.js';
import { findUse } from '../backends/guard/index.js';
import { identify } from '../backends/passthrough/identity.js';
import { findNamespace, type NamespaceNodes } from '../backends/passthrough/nodes.js';
import { schemeOf } from '../backends/schemes.js';
import { vfioObstacles } from '../backends/vfio/diagnose.js';
import { parseTarget } from '../backends/vfio/target.js';
import { codeOf, failureOf, UNSUPPORTED } from '../base/errors.js';
import type { Finding } from '../base/finding.js';
import { attribute, entries } from '../base/os/sysfs.js';
import { pathOutage, pathsTo, unboundNode } from './controllers.js';
import type { ListedDrive } from './drives.js';
import { failed, type ProbeAttempt, tryRead } from './probe.js';

/** Everything that stands in the way of a `vfio://` target or, with none, of any. Opening it shows only the first. */
export function vfioNotes(target: string | null): Finding[] {
  const parsed = target === null ? undefined : parseTarget(target);
  return vfioObstacles(parsed?.pciAddress, '', parsed?.namespaceId).map(({ cause, cure }) => ({ cause, cure }));
}

function vfioTarget(namespace: NamespaceNodes): string | undefined {
  const controller = pathsTo(namespace).find(({ transport }) => transport === 'pcie');
  return controller && `vfio://${controller.address}/${attribute(namespace.blockFolder, 'nsid') ?? 1}`;
}

/** Why the user-space driver would refuse a namespace's format. Binding its drive would then be no cure. */
async function formatObstacle(namespace: NamespaceNodes): Promise<Finding | undefined> {
  const block = `/dev/${namespace.block}`;
  if (zoneRule(block, namespace.blockFolder) !== undefined) {
    return { cause: `${block} is zoned, and vfio:// drives no zoned namespace`, cure: `use ${block}` };
  }
  let file: fs.promises.FileHandle | undefined;
  try {
    file = await fs.promises.open(block, 'r');
    await identify(block, file.fd, namespace);
    return undefined;
  } catch (error) {
    if (codeOf(error) === UNSUPPORTED) return failureOf(error);
    // Without root, sysfs still shows that the kernel could not drive the format, or that it has metadata.
    const fact = (name: string) => Number(attribute(namespace.blockFolder, name) ?? Number.NaN);
    if (fact('size') !== 0 && !(fact('metadata_bytes') > 0)) return undefined;
    return { cause: `${block} has a format that vfio:// may not drive`, cure: 'run "qpair doctor" as root to see it' };
  } finally {
    await file?.close();
  }
}

/** `bind` refuses a controller that has any namespace in use. */
async function useObstacle({ ownerFolder }: NamespaceNodes): Promise<Finding | undefined> {
  for (const block of entries(ownerFolder).filter((name) => /^nvme\d+n\d+$/.test(name))) {
    const cause = await findUse(block);
    if (cause !== undefined) return { cause, cure: 'unmount or release it, and then run "qpair bind" as root' };
  }
  return undefined;
}

async function probeVfio(target: string): Promise<ProbeAttempt> {
  const node = unboundNode(target);
  const namespace = node === undefined ? undefined : findNamespace(node);
  const obstacle =
    namespace &&
    (pathOutage(`/dev/${namespace.block}`) ?? (await formatObstacle(namespace)) ?? (await useObstacle(namespace)));
  return obstacle === undefined ? tryRead('vfio', target, {}) : failed('vfio', null, obstacle);
}

/** The two engines that speak NVMe: on the target's namespace or, with no target, on the machine's first. */
async function probeNvme(target: string | undefined, drives: readonly ListedDrive[]): Promise<ProbeAttempt[]> {
  const namespaces = drives.filter((drive) => drive.passthrough !== null);
  const path = target ?? (namespaces.find((drive) => drive.size !== 0) ?? namespaces.at(0))?.target;
  const namespace = path !== undefined && isDeviceNode(path) ? findNamespace(path) : undefined;
  const bound = target === undefined ? drives.find((drive) => schemeOf(drive.target)?.engine === 'vfio') : undefined;
  const vfio = bound?.target ?? (namespace && vfioTarget(namespace));
  const lack = (name: string, what: string) =>
    failed(
      name,
      null,
      target === undefined
        ? { cause: `no ${what} was found`, cure: null }
        : { cause: `the target is no ${what}`, cure: 'name one' },
    );
  return [
    namespace ? await tryRead('passthrough', `/dev/${namespace.generic}`, {}) : lack('passthrough', 'NVMe namespace'),
    vfio ? await probeVfio(vfio) : lack('vfio', 'NVMe drive on PCIe'),
  ];
}

/** Tries every engine that could reach `subject`, which is `target` or a stand-in for it. */
export async function probeEngines(
  { target, subject, direct }: { target: string | undefined; subject: string; direct: boolean },
  drives: readonly ListedDrive[],
): Promise<ProbeAttempt[]> {
  const engine = schemeOf(subject)?.engine;
  if (engine !== undefined) return [await (engine === 'vfio' ? probeVfio(subject) : tryRead(engine, subject, {}))];
  const namespace = findNamespace(subject);
  const path = namespace?.isGeneric ? `/dev/${namespace.block}` : subject;
  return [
    await tryRead('io_uring', path, { engine: 'io_uring', direct }, true),
    await tryRead('aio', path, { engine: 'aio', direct }),
    await tryRead('threads', path, { engine: 'threads', direct }),
    ...(await probeNvme(target, drives)),
  ];
}
