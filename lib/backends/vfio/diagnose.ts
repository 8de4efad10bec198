import { accessSync, constants, existsSync } from 'node:fs';
import type { Failure } from '../../base/errors.js';
import { UNSUPPORTED } from '../../base/errors.js';
import { attribute, entries } from '../../base/os/sysfs.js';
import { formatSize } from '../../base/units.js';
import { PciFunction, VFIO_DRIVER } from './pci.js';

/** Something that stands in the way of `vfio://` targets. */
export interface VfioObstacle extends Failure {
  readonly subject: 'device' | 'iommu' | 'group' | 'driver' | 'permissions' | 'memlock';
}

export const MEMLOCK_CURE =
  'raise "ulimit -l" (memlock in limits.conf, LimitMEMLOCK= for systemd, --ulimit memlock=-1 for Docker)';

const ROOMY_MEMLOCK_BYTES = 64 * 2 ** 20;
const CAP_IPC_LOCK = 1n << 14n;

function noIommu(cause: string): VfioObstacle {
  const cure =
    'turn on VT-d or AMD-Vi in the firmware and, on Intel, boot with intel_iommu=on (a virtual machine needs a virtual IOMMU)';
  return { subject: 'iommu', code: UNSUPPORTED, cause: `${cause}, and VFIO needs one`, cure };
}

/** Why the function could not be driven even if it were bound to vfio-pci. */
export function checkDevice(pci: PciFunction): VfioObstacle | undefined {
  const listing = '"lspci -Dd ::0108" lists the NVMe controllers';
  if (!pci.exists) {
    return { subject: 'device', code: 'ENOENT', cause: `there is no PCI device ${pci.address}`, cure: listing };
  }
  if (!pci.isNvme) {
    const cause = `${pci.address} is not an NVMe controller (its class is ${pci.classCode})`;
    return { subject: 'device', code: UNSUPPORTED, cause, cure: listing };
  }
  return pci.group === undefined ? noIommu(`${pci.address} is behind no IOMMU`) : undefined;
}

/** `joining` are the addresses that are about to be bound too. */
export function checkGroup(pci: PciFunction, joining: readonly string[] = []): VfioObstacle | undefined {
  const blockers = pci.neighbours.filter((other) => other.blocksGroup && !joining.includes(other.address));
  if (blockers.length === 0) return undefined;
  const names = blockers.map((other) => `${other.address} (driver ${other.driver})`).join(', ');
  const cure = blockers.every((other) => other.isNvme)
    ? `bind them together with "qpair bind ${[pci, ...blockers].map(({ address }) => address).join(' ')}"`
    : 'unbind those drivers';
  const cause = `IOMMU group ${pci.group} of ${pci.address} is not viable, as it also holds ${names}`;
  return { subject: 'group', code: UNSUPPORTED, cause: cause, cure: `${cure}, or move the drive to another slot` };
}

function checkDriver({ address, driver }: PciFunction): VfioObstacle | undefined {
  if (driver === VFIO_DRIVER) return undefined;
  const cause = `${address} is bound to ${driver ?? 'no driver'}, not ${VFIO_DRIVER}`;
  return { subject: 'driver', code: UNSUPPORTED, cause, cure: `run "qpair bind ${address}" as root` };
}

function mayOpen(path: string): boolean {
  try {
    accessSync(path, constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function checkPermissions(pci: PciFunction): VfioObstacle | undefined {
  if (pci.driver !== VFIO_DRIVER) return undefined;
  for (const node of [`${pci.root}/dev/vfio/vfio`, pci.groupNode]) {
    if (!existsSync(node)) {
      const cure = `in a container, add --device=${node}`;
      return { subject: 'permissions', code: 'ENOENT', cause: `${node} does not exist here`, cure };
    }
    if (!mayOpen(node)) {
      const cure =
        node === pci.groupNode ? `qpair bind ${pci.address} --user=${process.getuid?.()}` : `chmod 666 ${node}`;
      return {
        subject: 'permissions',
        code: 'EACCES',
        cause: `this user may not open ${node}`,
        cure: `run "${cure}" as root`,
      };
    }
  }
  return undefined;
}

function checkMemlock(root: string): VfioObstacle | undefined {
  const capabilities = /^CapEff:\s*([0-9a-f]+)/m.exec(attribute(`${root}/proc/self/status`) ?? '')?.[1] ?? '0';
  const limit = /^Max locked memory\s+(\d+)/m.exec(attribute(`${root}/proc/self/limits`) ?? '')?.[1];
  if (BigInt(`0x${capabilities}`) & CAP_IPC_LOCK || !(Number(limit) < ROOMY_MEMLOCK_BYTES)) return undefined;
  const cause = `memlock is ${formatSize(Number(limit))}, and all the queues and buffers of vfio:// disks must fit in it`;
  return { subject: 'memlock', code: 'ENOMEM', cause: cause, cure: MEMLOCK_CURE };
}

function obstacles(pci: PciFunction): VfioObstacle[] {
  const fundamental = checkDevice(pci);
  if (fundamental !== undefined) return [fundamental];
  return [checkGroup(pci), checkDriver(pci), checkPermissions(pci)].filter((finding) => finding !== undefined);
}

/** The first reason that this user cannot open the controller. */
export function findObstacle(pciAddress: string): VfioObstacle | undefined {
  return obstacles(new PciFunction(pciAddress))[0];
}

/**
 * What stands in the way of one controller or, with no address, of any. It only reads. All but `memlock` keep a target
 * from opening. `root` stands before every path, for tests.
 */
export function vfioObstacles(pciAddress?: string, root = ''): VfioObstacle[] {
  const findings = pciAddress === undefined ? [] : obstacles(new PciFunction(pciAddress, root));
  if (pciAddress === undefined && entries(`${root}/sys/kernel/iommu_groups`).length === 0) {
    findings.push(noIommu('this machine has no IOMMU turned on'));
  }
  const memlock = checkMemlock(root);
  return memlock === undefined ? findings : [...findings, memlock];
}
