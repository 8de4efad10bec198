import { attribute } from './sysfs.js';

/** How the firmware of hypervisors and clouds names the machine's maker and product. */
const HOSTED =
  /Amazon EC2|Google|Alibaba Cloud|Tencent Cloud|DigitalOcean|OpenStack|QEMU|KVM|VMware|Xen|Virtual Machine/;

/** Whether an x86 CPU says that it runs under a hypervisor. `root` is where /sys and /proc are. */
export function hasHypervisor(root: string): boolean {
  return /^flags.* hypervisor\b/m.test(attribute(`${root}/proc/cpuinfo`) ?? '');
}

/** Whether this is a virtual machine or a cloud's server, whose user has no firmware settings to change. */
export function isHosted(root: string): boolean {
  const names = ['sys_vendor', 'product_name'].map((name) => attribute(`${root}/sys/class/dmi/id/${name}`));
  return hasHypervisor(root) || HOSTED.test(names.join(' '));
}
