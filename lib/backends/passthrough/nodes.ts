import { basename, dirname, join } from 'node:path';
import { deviceFolder, entries, wholeDisk } from '../../base/os/sysfs.js';

/** The two device nodes that the kernel makes for one namespace: a block device and a generic character device. */
export interface NamespaceNodes {
  /** Such as `nvme0n1`. */
  readonly block: string;
  /** Such as `ng0n1`. */
  readonly generic: string;
  /** Whether the path that was asked about is the generic node. */
  readonly isGeneric: boolean;
  readonly blockFolder: string;
  /** The folder of its controller or, under multipath, of its subsystem. */
  readonly ownerFolder: string;
}

/** The namespace behind either of its nodes, a partition of it, or a file on one of those. */
export function findNamespace(path: string): NamespaceNodes | undefined {
  return namespaceAt(deviceFolder(path));
}

/** As `findNamespace`, from the device's sysfs folder. It reads only sysfs, and so never waits. */
export function namespaceAt(found: string | undefined): NamespaceNodes | undefined {
  const folder = found === undefined ? '' : wholeDisk(found);
  const instance = /^(?:nvme|ng)\d+(n\d+)$/.exec(basename(folder))?.[1];
  if (instance === undefined) return undefined;
  // The two have the same parent and the same last number. Their first numbers differ once a controller has been
  // rebound, so that nvme1n1 can be another drive than ng1n1.
  const ownerFolder = dirname(folder);
  const siblings = entries(ownerFolder);
  const [block, generic] = ['nvme', 'ng'].map((kind) =>
    siblings.find((name) => new RegExp(`^${kind}\\d+${instance}$`).test(name)),
  );
  if (block === undefined || generic === undefined) return undefined;
  return {
    block,
    generic,
    isGeneric: basename(folder) === generic,
    blockFolder: join(ownerFolder, block),
    ownerFolder,
  };
}
