import { basename } from 'node:path';
import { attribute, deviceFolder, entries, wholeDisk } from '../../base/os/sysfs.js';
import type { PciFunction } from './pci.js';

/** The names under which the kernel's driver offers a controller. */
export interface KernelNodes {
  readonly controllers: readonly string[];
  readonly namespaces: readonly string[];
  /** The character devices of the namespaces. */
  readonly generics: readonly string[];
}

export function kernelNodes(pci: PciFunction): KernelNodes {
  const controllers = entries(pci.path, 'nvme');
  const children = controllers.flatMap((controller) => entries(pci.path, 'nvme', controller));
  // With multipath, nvme0c1n2 is a hidden path to the disk nvme0n2 and to ng0n2, which belong to the subsystem.
  const shared = children.filter((name) => /^nvme\d+c\d+n\d+$/.test(name)).map((name) => name.replace(/c\d+/, ''));
  return {
    controllers,
    namespaces: [...children.filter((name) => /^nvme\d+n\d+$/.test(name)), ...shared],
    generics: [
      ...children.filter((name) => /^ng\d+n\d+$/.test(name)),
      ...shared.map((name) => name.replace('nvme', 'ng')),
    ],
  };
}

/** The kernel's name for the device at `path`, if it is one of `nodes` or a partition of one. */
export function nameAmong(nodes: KernelNodes, path: string): string | undefined {
  const folder = deviceFolder(path);
  if (
    folder === undefined ||
    !Object.values(nodes)
      .flat()
      .includes(basename(wholeDisk(folder)))
  )
    return undefined;
  return basename(folder);
}

/** Which process has one of the nodes open. Only root sees them all. */
export function findOpener(nodes: KernelNodes): string | undefined {
  if (nodes.controllers.length === 0) return undefined;
  for (const pid of entries('/proc').filter((name) => /^\d+$/.test(name))) {
    for (const fd of entries('/proc', pid, 'fd')) {
      const name = nameAmong(nodes, `/proc/${pid}/fd/${fd}`);
      if (name === undefined) continue;
      return `/dev/${name} is open in process ${pid} (${attribute('/proc', pid, 'comm')})`;
    }
  }
  return undefined;
}
