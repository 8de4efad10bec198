import { findUse } from '../backends/guard/index.js';
import { findNamespace } from '../backends/passthrough/nodes.js';
import { attribute, entries } from '../base/os/sysfs.js';

/** A disk that the kernel drives, or an NVMe controller that is bound to vfio-pci. What is not known is null. */
export interface ListedDrive {
  /** What to pass to `open()`. */
  readonly target: string;
  /** The same namespace's target for passthrough. */
  readonly passthrough: string | null;
  readonly model: string | null;
  readonly size: number | null;
  readonly blockSize: number | null;
  /** Whether the device itself can be polled. */
  readonly pollable: boolean;
  /** Why it cannot be opened to write, such as that it is mounted. */
  readonly inUse: string | null;
}

const SECTOR_BYTES = 512;
const PCI_DEVICES = '/sys/bus/pci/devices';
const NVME_CLASS = '0x010802';

async function blockDrive(name: string): Promise<ListedDrive> {
  const folder = `/sys/block/${name}`;
  // sysfs writes a slash in a device's name as "!".
  const target = `/dev/${name.replaceAll('!', '/')}`;
  const namespace = findNamespace(target);
  return {
    target,
    passthrough: namespace === undefined ? null : `/dev/${namespace.generic}`,
    model: attribute(folder, 'device/model') ?? null,
    size: Number(attribute(folder, 'size') ?? 0) * SECTOR_BYTES,
    blockSize: Number(attribute(folder, 'queue/logical_block_size') ?? SECTOR_BYTES),
    pollable: attribute(folder, 'queue/io_poll') === '1',
    inUse: (await findUse(name)) ?? null,
  };
}

function vfioDrives(): ListedDrive[] {
  return entries('/sys/bus/pci/drivers/vfio-pci')
    .filter((address) => attribute(PCI_DEVICES, address, 'class') === NVME_CLASS)
    .map((address) => {
      const unknown = { passthrough: null, model: null, size: null, blockSize: null, inUse: null };
      return { target: `vfio://${address}/1`, ...unknown, pollable: true };
    });
}

/**
 * From sysfs alone: no drive is opened. Empty loop devices and the hidden paths of multipath are left out. A namespace
 * whose format the kernel cannot drive has a size of 0, and is listed.
 */
export async function listDrives(): Promise<ListedDrive[]> {
  const visible = entries('/sys/block').filter((name) => attribute('/sys/block', name, 'hidden') !== '1');
  const drives = await Promise.all(visible.map(blockDrive));
  return [...drives.filter((drive) => drive.size !== 0 || drive.passthrough !== null), ...vfioDrives()];
}
