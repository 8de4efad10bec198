import { attribute } from '../../base/os/sysfs.js';
import { type ControllerIdentity, identifyController, identifyNamespace, type Namespace } from '../../nvme/identify.js';
import { finish } from '../../nvme/steps.js';
import { KernelAdmin } from './admin.js';
import type { NamespaceNodes } from './nodes.js';

export interface LocalIdentity {
  readonly controller: ControllerIdentity;
  readonly namespace: Namespace;
  /** See `KernelAdmin.isPrivileged`. */
  readonly isPrivileged: boolean;
}

/** Identifies the namespace that `fd` has open by either node. It throws for one that passthrough cannot drive. */
export async function identify(path: string, fd: number, nodes: NamespaceNodes): Promise<LocalIdentity> {
  const admin = new KernelAdmin(path, fd);
  const blockDevice = { name: `/dev/${nodes.block}`, isEmpty: attribute(nodes.blockFolder, 'size') === '0' };
  const controller = await finish(identifyController(admin));
  const namespace = await finish(identifyNamespace(admin, admin.namespaceId(), blockDevice));
  return { controller, namespace, isPrivileged: await finish(admin.isPrivileged()) };
}
