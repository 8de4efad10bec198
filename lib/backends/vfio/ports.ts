// A dual-ported drive has a controller for each port. The kernel may keep one while vfio-pci has the other.
import { attribute, BLOCK, entries } from '../../base/os/sysfs.js';
import type { ControllerIdentity } from '../../nvme/identify.js';
import { type Claim, claimBypassed } from '../guard/index.js';

/** Refuses a namespace that is in use through a controller of the kernel's, and otherwise claims the kernel's disk. */
export async function claimOtherPorts(
  target: string,
  identity: ControllerIdentity,
  namespaceId: number,
): Promise<Claim | undefined> {
  const { serial, model, subsystemNqn } = identity;
  const disk = entries(BLOCK).find((name) => {
    const says = (file: string, value: string) => attribute(BLOCK, name, file) === value.trim();
    // The kernel makes up an NQN for a drive that has none, and some models give all their drives the same one.
    const isSameDrive = () =>
      says('device/serial', serial) &&
      says('device/model', model) &&
      (subsystemNqn === '' || says('device/subsysnqn', subsystemNqn));
    return /^nvme\d+n\d+$/.test(name) && says('nsid', String(namespaceId)) && isSameDrive();
  });
  return disk === undefined ? undefined : claimBypassed(target, disk);
}
