import fs from 'node:fs';
import { basename, join } from 'node:path';
import { openBackend } from '../backends/index.js';
import { KernelAdmin } from '../backends/passthrough/admin.js';
import { findNamespace } from '../backends/passthrough/nodes.js';
import { type AdminHandle, schemeOf } from '../backends/schemes.js';
import { explain } from '../base/errors.js';
import { deviceFolder, entries } from '../base/os/sysfs.js';

const READ_ONLY = { write: false, create: false, direct: true, depth: 1, engine: 'auto', polling: 'none' } as const;

/** The sysfs folder of the controller or subsystem behind a path, if the kernel's NVMe driver serves it. */
export function controllerFolder(path: string): string | undefined {
  const folder = deviceFolder(path);
  return /^nvme\d+$/.test(basename(folder ?? '')) ? folder : findNamespace(path)?.ownerFolder;
}

/** The controllers' own folders. Under multipath, `folder` is a subsystem, which links to them. */
export function controllersOf(folder: string): string[] {
  const linked = entries(folder).filter((name) => /^nvme\d+$/.test(name));
  return linked.length > 0 ? linked.map((name) => join(folder, name)) : [folder];
}

/** Undefined unless the target is of a kind whose controller stops when its last disk closes. */
export async function holdController(target: string): Promise<AdminHandle | undefined> {
  return (await schemeOf(target)?.load())?.holdController?.(target);
}

/** Undefined if the target is neither an NVMe drive nor a file on one. */
export async function openController(target: string): Promise<AdminHandle | undefined> {
  const scheme = schemeOf(target);
  if (scheme?.isEmulated) return undefined;
  if (scheme !== undefined) {
    const held = await holdController(target);
    if (held !== undefined) return held;
    const backend = await openBackend(target, READ_ONLY);
    if (backend.admin !== undefined) return { admin: backend.admin, close: () => backend.close() };
    await backend.close();
    return undefined;
  }
  if (controllerFolder(target) === undefined) return undefined;
  const node = isDeviceNode(target) ? target : `/dev/${findNamespace(target)?.block}`;
  try {
    const file = await fs.promises.open(node, 'r');
    return { admin: new KernelAdmin(node, file.fd), close: () => file.close() };
  } catch (error) {
    throw explain(error, `cannot open ${node}`, { EACCES: 'run as root' });
  }
}

export function isDeviceNode(path: string): boolean {
  try {
    const stats = fs.statSync(path);
    return stats.isBlockDevice() || stats.isCharacterDevice();
  } catch {
    return false;
  }
}
