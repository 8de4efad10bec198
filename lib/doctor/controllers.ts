// The controllers through which this machine reaches a drive. `root` stands before every path, for tests.
import { basename } from 'node:path';
import { controllersOf } from '../admin/controller.js';
import { findNamespace, type NamespaceNodes } from '../backends/passthrough/nodes.js';
import { schemeOf } from '../backends/schemes.js';
import { nodesOf } from '../backends/vfio/diagnose.js';
import { PciFunction } from '../backends/vfio/pci.js';
import { parseTarget } from '../backends/vfio/target.js';
import type { Finding } from '../base/finding.js';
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

/** A controller holds the block device itself, or under multipath a hidden path to it such as nvme0c1n2. */
function diskUnder(controller: string, block: string): string | undefined {
  return entries(controller).find((name) => name.replace(/c\d+n/, 'n') === block);
}

/** Under multipath, those of the subsystem's controllers that the namespace is attached to. */
export function pathsTo({ ownerFolder, block }: NamespaceNodes, root = ''): ListedController[] {
  return controllersOf(ownerFolder)
    .filter((folder) => diskUnder(folder, block) !== undefined)
    .map((folder) => listed(folder, root));
}

/** Set if the target is on a namespace with no working path. The kernel would hold a read of it until there is one. */
export function pathOutage(target: string): Finding | undefined {
  const namespace = schemeOf(target) === undefined ? findNamespace(target) : undefined;
  if (namespace === undefined) return undefined;
  const faults: string[] = [];
  for (const folder of controllersOf(namespace.ownerFolder)) {
    const disk = diskUnder(folder, namespace.block);
    if (disk === undefined) continue;
    const state = attribute(folder, 'state') ?? 'live';
    const ana = attribute(folder, disk, 'ana_state') ?? 'optimized';
    if (state === 'live' && ana.endsWith('optimized')) return undefined;
    faults.push(`${basename(folder)} has the ${state === 'live' ? `ANA state "${ana}"` : `state "${state}"`}`);
  }
  if (faults.length === 0) return undefined;
  const cause = `the kernel has no working path to /dev/${namespace.block}: ${faults.join(', ')}`;
  return { cause, cure: 'wait for a reset or a failover to end, and see "nvme list-subsys" and "dmesg"' };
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
