// What sysfs shows of the machine's IOMMU. `root` stands before every path, for tests.
import { attribute, entries } from './sysfs.js';

export const UNSAFE_INTERRUPTS = '/sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts';
const UNSAFE_OPTION = /vfio[_-]iommu[_-]type1(\.|[ \t].*\b)allow[_-]unsafe[_-]interrupts(=[1yY]|\s|$)/;
const MODPROBE_FOLDERS = ['etc', 'run', 'usr/local/lib', 'usr/lib', 'lib'];

/** VFIO's no-IOMMU mode, which SPDK and DPDK use on cloud machines, makes up groups that no IOMMU is behind. */
export function isMadeUpGroup(groupFolder: string): boolean {
  return attribute(groupFolder, 'name') === 'vfio-noiommu';
}

export function hasIommu(root: string): boolean {
  const groups = `${root}/sys/kernel/iommu_groups`;
  return entries(groups).some((group) => !isMadeUpGroup(`${groups}/${group}`));
}

/** Until the module is loaded, the answer is in the options that it will be loaded with. */
function allowsUnsafeInterrupts(root: string): boolean {
  const value = attribute(root + UNSAFE_INTERRUPTS);
  if (value !== undefined) return value === 'Y';
  const options = MODPROBE_FOLDERS.map((top) => `${root}/${top}/modprobe.d`)
    .flatMap((folder) => entries(folder).map((name) => (name.endsWith('.conf') ? attribute(folder, name) : '')))
    .flatMap((text) => text?.match(/^\s*options\s.*/gm) ?? []);
  return [...options, attribute(`${root}/proc/cmdline`) ?? ''].some((line) => UNSAFE_OPTION.test(line));
}

/**
 * True if VFIO will refuse every device for want of interrupt remapping. On x86, Linux puts "IR-" before the name of
 * each interrupt chip that is remapped. Elsewhere only the refusal itself shows it, and this returns false.
 */
export function lacksRemapping(root: string): boolean {
  const folder = `${root}/sys/kernel/irq`;
  let isX86 = false;
  for (const irq of entries(folder)) {
    const chip = attribute(folder, irq, 'chip_name');
    if (chip?.startsWith('IR-')) return false;
    isX86 ||= chip === 'IO-APIC';
  }
  return isX86 && !allowsUnsafeInterrupts(root);
}
