// The controllers through which this machine reaches a drive. `root` stands before every path, for tests.
import { basename } from 'node:path';
import { controllersOf } from '../admin/controller.js';
import { findNamespace, type NamespaceNodes } from '../backends/passthrough/nodes.js';
import { schemeOf } from '../backends/schemes.js';
import { nodesOf } from '../backends/vfio/diagnose.js';
import { PciFunction } from '../backends/vfio/pci.js';
import { parseTarget } from '../backends/vfio/target.js';
import { attribute, entries } from '../base/os/sysfs.js';

/** One path to an NVMe drive. What is not known, or does not apply, is null. */
export interface ListedController {
  /** The kernel's name for it, such as `nvme0`. It has none while it is bound to vfio-pci. */
  readonly name: string | null;
  /** `pcie`, or a fabric such as `tcp`. */
  readonly transport: string;
  /** Its PCI address, or its address on the fabric. */
  readonly address: string;
  readonly numaNode: number | null;
  /** What its PCIe link runs at, in GT/s and in lanes. */
  readonly linkSpeed: number | null;
  readonly linkWidth: number | null;
}

export interface PcieLink {
  readonly speed: number;
  readonly width: number;
}

/** Undefined where there is no link, as for a virtual function. sysfs then says "Unknown", or 0 lanes. */
export function readLink(folder: string, which: 'current' | 'max'): PcieLink | undefined {
  const read = (name: string) => Number.parseFloat(attribute(folder, `${which}_link_${name}`) ?? '');
  const link = { speed: read('speed'), width: read('width') };
  return link.speed > 0 && link.width > 0 ? link : undefined;
}

function onPci({ address, path }: PciFunction): ListedController {
  const node = Number(attribute(path, 'numa_node') ?? -1);
  const link = readLink(path, 'current');
  return {
    name: entries(path, 'nvme').at(0) ?? null,
    transport: 'pcie',
    address,
    numaNode: node < 0 ? null : node,
    linkSpeed: link?.speed ?? null,
    linkWidth: link?.width ?? null,
  };
}

function listed(folder: string, root: string): ListedController {
  const [transport, address] = ['transport', 'address'].map((name) => attribute(folder, name) ?? '');
  if (transport === 'pcie') return onPci(new PciFunction(address, root));
  return { name: basename(folder), transport, address, numaNode: null, linkSpeed: null, linkWidth: null };
}

/** Under multipath, those of the subsystem's controllers that the namespace is attached to. */
export function pathsTo({ ownerFolder, block }: NamespaceNodes, root = ''): ListedController[] {
  // A controller holds the block device itself, or a hidden path to it such as nvme0c1n2.
  return controllersOf(ownerFolder)
    .filter((folder) => entries(folder).some((name) => name.replace(/c\d+n/, 'n') === block))
    .map((folder) => listed(folder, root));
}

/** Empty if the target is neither an NVMe drive of this machine nor a file on one. */
export function listControllers(target: string): ListedController[] {
  if (schemeOf(target)?.engine === 'vfio') {
    const pci = new PciFunction(parseTarget(target).pciAddress);
    return pci.isNvme ? [onPci(pci)] : [];
  }
  const namespace = findNamespace(target);
  return namespace === undefined ? [] : pathsTo(namespace);
}

/** The block device of a `vfio://` target's namespace, while the kernel still drives its controller. */
export function unboundNode(target: string): string | undefined {
  if (schemeOf(target)?.engine !== 'vfio') return undefined;
  const { pciAddress, namespaceId } = parseTarget(target);
  return nodesOf(new PciFunction(pciAddress), namespaceId)?.block;
}
