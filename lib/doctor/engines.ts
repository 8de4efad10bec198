import { controllersOf, isDeviceNode } from '../admin/controller.js';
import { findNamespace } from '../backends/passthrough/nodes.js';
import { schemeOf } from '../backends/schemes.js';
import { vfioObstacles } from '../backends/vfio/diagnose.js';
import type { Finding } from '../base/finding.js';
import { attribute } from '../base/os/sysfs.js';
import type { ListedDrive } from './drives.js';
import { failed, type ProbeAttempt, tryRead } from './probe.js';

const PCI_ADDRESS = /[0-9a-f]{4,}:[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]/i;

/** Everything that stands in the way of a `vfio://` target or, with none, of any. Opening it shows only the first. */
export function vfioNotes(target: string | null): Finding[] {
  const address = PCI_ADDRESS.exec(target ?? '')?.[0].toLowerCase();
  return vfioObstacles(address).map(({ cause, cure }) => ({ cause, cure }));
}

function vfioTarget(path: string): string | undefined {
  const namespace = findNamespace(path);
  if (namespace === undefined) return undefined;
  const [controller] = controllersOf(namespace.ownerFolder);
  if (attribute(controller, 'transport') !== 'pcie') return undefined;
  return `vfio://${attribute(controller, 'address')}/${attribute(namespace.blockFolder, 'nsid') ?? 1}`;
}

/** The two engines that speak NVMe: on the target's namespace or, with no target, on the machine's first. */
async function probeNvme(target: string | undefined, drives: readonly ListedDrive[]): Promise<ProbeAttempt[]> {
  const path = target ?? drives.find((drive) => drive.passthrough !== null)?.target;
  const namespace = path !== undefined && isDeviceNode(path) ? findNamespace(path) : undefined;
  const bound = target === undefined ? drives.find((drive) => schemeOf(drive.target)?.engine === 'vfio') : undefined;
  const vfio = bound?.target ?? (namespace && vfioTarget(`/dev/${namespace.block}`));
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
    vfio ? await tryRead('vfio', vfio, {}) : lack('vfio', 'NVMe drive on PCIe'),
  ];
}

/** Tries every engine that could reach `subject`, which is `target` or a stand-in for it. */
export async function probeEngines(
  { target, subject, direct }: { target: string | undefined; subject: string; direct: boolean },
  drives: readonly ListedDrive[],
): Promise<ProbeAttempt[]> {
  const engine = schemeOf(subject)?.engine;
  if (engine !== undefined) return [await tryRead(engine, subject, {})];
  const namespace = findNamespace(subject);
  const path = namespace?.isGeneric ? `/dev/${namespace.block}` : subject;
  return [
    await tryRead('io_uring', path, { engine: 'io_uring', direct }, true),
    await tryRead('aio', path, { engine: 'aio', direct }),
    await tryRead('threads', path, { engine: 'threads', direct }),
    ...(await probeNvme(target, drives)),
  ];
}
