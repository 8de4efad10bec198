import { accessSync, constants, existsSync } from 'node:fs';
import type { Failure } from '../../base/errors.js';
import { codeOf, messageOf, UNSUPPORTED } from '../../base/errors.js';
import { hasIommu, isMadeUpGroup, lacksRemapping, UNSAFE_INTERRUPTS } from '../../base/os/iommu.js';
import { attribute, BLOCK } from '../../base/os/sysfs.js';
import { isHosted } from '../../base/os/virtual.js';
import { formatSize } from '../../base/units.js';
import { PciFunction, VFIO_DRIVER } from './pci.js';
import { kernelNodes } from './usage.js';

/** Something that stands in the way of `vfio://` targets. */
export interface VfioObstacle extends Failure {
  readonly subject: 'device' | 'iommu' | 'interrupts' | 'group' | 'driver' | 'permissions' | 'memlock';
}

export const MEMLOCK_CURE =
  'raise "ulimit -l" (memlock in limits.conf, LimitMEMLOCK= for systemd, --ulimit memlock=-1 for Docker)';

const ROOMY_MEMLOCK_BYTES = 64 * 2 ** 20;
const CAP_IPC_LOCK = 1n << 14n;

/** The nodes that the kernel's driver gives a namespace or, with no id, the controller's only namespace. */
export function nodesOf(pci: PciFunction, namespaceId?: number): { block: string; generic: string } | undefined {
  const { namespaces, generics } = kernelNodes(pci);
  const idOf = (name: string) => Number(attribute(`${pci.root}${BLOCK}/${name}/nsid`));
  const blocks = namespaces.filter((name) => namespaceId === undefined || idOf(name) === namespaceId);
  // The two nodes of a namespace share only their last number.
  const generic = generics.find((name) => name.split('n').at(-1) === blocks.at(0)?.split('n').at(-1));
  if (blocks.length !== 1 || generic === undefined) return undefined;
  return { block: `/dev/${blocks[0]}`, generic: `/dev/${generic}` };
}

/** How to reach the drive without VFIO. */
function kernelWay(pci?: PciFunction, namespaceId?: number): string {
  const { generic, block } = (pci && nodesOf(pci, namespaceId)) ?? { generic: '/dev/ngXnY', block: '/dev/nvmeXnY' };
  const use = `use ${generic} for passthrough, or ${block}`;
  return pci?.driver === VFIO_DRIVER ? `run "qpair unbind ${pci.address}" as root, and ${use}` : use;
}

/** What stands between this machine and an IOMMU, as a sentence. */
function wayToIommu(root: string): string {
  const firmwareOffers = (table: string) => existsSync(`${root}/sys/firmware/acpi/tables/${table}`);
  if (!hasIommu(root) && firmwareOffers('DMAR')) return 'This machine has an IOMMU: for VFIO, boot with intel_iommu=on';
  if (!hasIommu(root) && firmwareOffers('IVRS')) {
    return 'This machine has an IOMMU: for VFIO, boot without amd_iommu=off and iommu=off';
  }
  if (isHosted(root)) return 'Only the host of a virtual or cloud machine can give it an IOMMU, and most clouds do not';
  return 'For VFIO, turn on VT-d, AMD-Vi or the SMMU in the firmware and, on Intel, boot with intel_iommu=on';
}

function noIommu(root: string, pci?: PciFunction, namespaceId?: number): VfioObstacle {
  const lack = pci === undefined ? 'this machine has no IOMMU turned on' : `${pci.address} is behind no IOMMU`;
  const cure = `${kernelWay(pci, namespaceId)}. ${wayToIommu(root)}`;
  return { subject: 'iommu', code: UNSUPPORTED, cause: `${lack}, and VFIO needs one`, cure };
}

function noRemapping(root: string, pci?: PciFunction, namespaceId?: number): VfioObstacle {
  const enable = isHosted(root)
    ? "have the host turn on the virtual IOMMU's remapping (intremap=on in QEMU)"
    : 'turn on interrupt remapping in the firmware';
  const allow = `as root run "modprobe vfio_iommu_type1; echo 1 > ${UNSAFE_INTERRUPTS}"`;
  const risk = 'whoever drives a device through VFIO can then forge interrupts, and so crash or take over the machine';
  return {
    subject: 'interrupts',
    code: 'EPERM',
    cause: 'the IOMMU does no interrupt remapping, without which the kernel refuses VFIO',
    cure: `${kernelWay(pci, namespaceId)}. For VFIO, ${enable} and boot without intremap=off. Or ${allow}: ${risk}`,
  };
}

/** Why the function could not be driven even if it were bound to vfio-pci. A cure names the namespace's nodes. */
export function checkDevice(pci: PciFunction, namespaceId?: number): VfioObstacle | undefined {
  const listing = '"lspci -Dd ::0108" lists the NVMe controllers';
  if (!pci.exists) {
    return { subject: 'device', code: 'ENOENT', cause: `there is no PCI device ${pci.address}`, cure: listing };
  }
  if (!pci.isNvme) {
    const cause = `${pci.address} is not an NVMe controller (its class is ${pci.classCode})`;
    return { subject: 'device', code: UNSUPPORTED, cause, cure: listing };
  }
  if (pci.group === undefined || isMadeUpGroup(`${pci.path}/iommu_group`)) return noIommu(pci.root, pci, namespaceId);
  return lacksRemapping(pci.root) ? noRemapping(pci.root, pci, namespaceId) : undefined;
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

function obstacles(pci: PciFunction, namespaceId: number | undefined): VfioObstacle[] {
  const fundamental = checkDevice(pci, namespaceId);
  if (fundamental !== undefined) return [fundamental];
  return [checkGroup(pci), checkDriver(pci), checkPermissions(pci)].filter((finding) => finding !== undefined);
}

function machineObstacles(root: string): VfioObstacle[] {
  if (!hasIommu(root)) return [noIommu(root)];
  return lacksRemapping(root) ? [noRemapping(root)] : [];
}

/** The first reason that this user cannot open the controller. `error` is what the attempt to open it gave. */
export function findObstacle(pciAddress: string, namespaceId?: number, error?: unknown): VfioObstacle | undefined {
  const pci = new PciFunction(pciAddress);
  if (codeOf(error) === 'EPERM' && messageOf(error).includes('VFIO_SET_IOMMU')) return noRemapping('', pci);
  return obstacles(pci, namespaceId)[0];
}

/**
 * What stands in the way of one controller or, with no address, of any. It only reads. All but `memlock` keep a target
 * from opening. `root` stands before every path, for tests.
 */
export function vfioObstacles(pciAddress?: string, root = '', namespaceId?: number): VfioObstacle[] {
  const findings =
    pciAddress === undefined ? machineObstacles(root) : obstacles(new PciFunction(pciAddress, root), namespaceId);
  // More locked memory is of no use where VFIO cannot work at all.
  const memlock = findings[0]?.subject === 'iommu' ? undefined : checkMemlock(root);
  return memlock === undefined ? findings : [...findings, memlock];
}
