import { existsSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { attribute, entries } from '../../base/os/sysfs.js';

export const VFIO_DRIVER = 'vfio-pci';
const NVME_CLASS = '0x010802';
const BRIDGE_CLASS = '0x0604';
/** These do no DMA of their own, so the kernel lets them share a group with VFIO. */
const HARMLESS_DRIVERS = [VFIO_DRIVER, 'pci-stub', 'pcieport'];

/** A PCI function as sysfs shows it now. `root` stands before every path, for tests. */
export class PciFunction {
  readonly address: string;
  readonly root: string;
  readonly path: string;

  constructor(address: string, root = '') {
    this.address = address;
    this.root = root;
    this.path = `${root}/sys/bus/pci/devices/${address}`;
  }

  get exists(): boolean {
    return existsSync(this.path);
  }

  get classCode(): string {
    return attribute(`${this.path}/class`) ?? 'unknown';
  }

  get isNvme(): boolean {
    return this.classCode === NVME_CLASS;
  }

  get driver(): string | undefined {
    return this.#link('driver');
  }

  get group(): string | undefined {
    return this.#link('iommu_group');
  }

  /** The node through which VFIO gives out this function's group. */
  get groupNode(): string {
    return `${this.root}/dev/vfio/${this.group}`;
  }

  /** The other functions in its IOMMU group. */
  get neighbours(): PciFunction[] {
    const others = entries(`${this.path}/iommu_group/devices`).filter((address) => address !== this.address);
    return others.map((address) => new PciFunction(address, this.root));
  }

  /** Whether its driver keeps VFIO from the whole group. */
  get blocksGroup(): boolean {
    const driver = this.driver;
    return driver !== undefined && !HARMLESS_DRIVERS.includes(driver) && !this.classCode.startsWith(BRIDGE_CLASS);
  }

  #link(name: string): string | undefined {
    try {
      return basename(readlinkSync(`${this.path}/${name}`));
    } catch {
      return undefined;
    }
  }
}
