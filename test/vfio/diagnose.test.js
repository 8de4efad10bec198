import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { vfioObstacles } from '#lib/backends/vfio/diagnose.js';
import { parseTarget } from '#lib/backends/vfio/target.js';
import { scratchDirectory } from '../support/scratch.js';

const DRIVE = '0000:01:00.0';
const NVME = '0x010802';

/** A tree that looks like /sys, /dev and /proc. A device is `[address, class, driver, group]`. */
function machine(devices, { memlock = 'unlimited', capabilities = '0', nodes = ['vfio', '7'], files = {} } = {}) {
  const root = fs.mkdtempSync(join(scratchDirectory(), 'machine-'));
  const write = (path, text) => {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.writeFileSync(join(root, path), `${text}\n`);
  };
  for (const [address, classCode, driver, group] of devices) {
    const folder = `sys/bus/pci/devices/${address}`;
    write(`${folder}/class`, classCode);
    if (driver) fs.symlinkSync(`../../drivers/${driver}`, join(root, folder, 'driver'));
    if (group === undefined) continue;
    write(`sys/kernel/iommu_groups/${group}/devices/${address}`, '');
    fs.symlinkSync(join(root, `sys/kernel/iommu_groups/${group}`), join(root, folder, 'iommu_group'));
  }
  for (const node of nodes) write(`dev/vfio/${node}`, '');
  for (const [path, text] of Object.entries(files)) write(path, text);
  write('proc/self/limits', `Max locked memory         ${memlock}            ${memlock}            bytes`);
  write('proc/self/status', `CapEff:\t${capabilities}`);
  return root;
}

const problems = (address, root) =>
  vfioObstacles(address, root).map(({ subject, cause, cure }) => `${subject}: ${cause}; ${cure}`);

describe('findings', () => {
  const bound = [DRIVE, NVME, 'vfio-pci', 7];

  test('are empty for a bound drive that shares its group with a bridge and a device without a driver', () => {
    const root = machine([bound, ['0000:00:01.0', '0x060400', 'pcieport', 7], ['0000:01:00.1', '0x020000', '', 7]]);
    expect([...problems(DRIVE, root), ...problems(undefined, root)]).toEqual([]);
  });

  test.for([
    ['no such device', [], /^device: there is no PCI device 0000:01:00.0/],
    ['a network card', [[DRIVE, '0x020000', 'igb', 7]], /^device: .*not an NVMe controller.*0x020000/],
    ['a missing IOMMU', [[DRIVE, NVME, 'nvme']], /^iommu: .*firmware.*intel_iommu=on/],
    ["the kernel's driver", [[DRIVE, NVME, 'nvme', 7]], /^driver: .*bound to nvme.*"qpair bind 0000:01:00.0"/],
    [
      'a card in the group',
      [bound, ['0000:02:00.0', '0x020000', 'igb', 7]],
      /^group: .*7.*not viable.*02:00.0 \(driver igb/,
    ],
    ['a drive in the group', [bound, ['0000:02:00.0', NVME, 'nvme', 7]], /"qpair bind 0000:01:00.0 0000:02:00.0"/],
  ])('explain %s', ([, devices, problem]) => {
    expect(problems(DRIVE, machine(devices))).toEqual([expect.stringMatching(problem)]);
  });

  test('explain a machine with no IOMMU, and a container without the nodes', () => {
    expect(problems(undefined, machine([]))).toEqual([expect.stringMatching(/^iommu: this machine/)]);
    expect(problems(DRIVE, machine([bound], { nodes: ['vfio'] }))).toEqual([
      expect.stringMatching(/--device=.*vfio\/7/),
    ]);
  });

  test('explain low memlock, unless the process may lock what it likes', () => {
    const low = { memlock: 8 << 20 };
    expect(problems(DRIVE, machine([bound], low))).toEqual([expect.stringMatching(/^memlock: .*8 MiB.*ulimit -l/)]);
    expect(problems(DRIVE, machine([bound], { ...low, capabilities: '0000000000004000' }))).toEqual([]);
  });
});

describe('with no IOMMU', () => {
  const unguarded = (files, driver = 'nvme') => machine([[DRIVE, NVME, driver]], { files, memlock: 8 << 20 });

  test.for([
    ['a virtual machine', { 'proc/cpuinfo': 'flags\t: fpu hypervisor' }, /most clouds do not$/],
    ['a cloud machine on arm64', { 'sys/class/dmi/id/sys_vendor': 'Amazon EC2' }, /most clouds do not$/],
    ["Azure's", { 'sys/class/dmi/id/product_name': 'Virtual Machine' }, /most clouds do not$/],
    ["one whose kernel leaves Intel's off", { 'sys/firmware/acpi/tables/DMAR': '' }, /boot with intel_iommu=on$/],
    ["one whose kernel leaves AMD's off", { 'sys/firmware/acpi/tables/IVRS': '' }, /without amd_iommu=off/],
  ])("%s is sent to the kernel's nodes, and not to the firmware", ([, files, advice]) => {
    for (const address of [DRIVE, undefined]) {
      const [{ cure }, ...rest] = vfioObstacles(address, unguarded(files));
      expect(cure).toMatch(/^use \/dev\/ngXnY for passthrough, or \/dev\/nvmeXnY/);
      expect(cure).toMatch(advice);
      expect(cure).not.toMatch(/firmware/);
      expect(rest).toEqual([]);
    }
  });

  test('the nodes are named only if they are those of the namespace that was asked for', () => {
    const folder = `sys/bus/pci/devices/${DRIVE}/nvme/nvme3`;
    const files = Object.fromEntries(['nvme1n1', 'nvme1n2', 'ng3n1', 'ng3n2'].map((name) => [`${folder}/${name}`, '']));
    const root = unguarded({ ...files, 'sys/class/block/nvme1n1/nsid': 5, 'sys/class/block/nvme1n2/nsid': 1 });
    const cure = (namespaceId) => vfioObstacles(DRIVE, root, namespaceId)[0].cure;
    expect(cure(1)).toMatch(/^use \/dev\/ng3n2 for passthrough, or \/dev\/nvme1n2\./);
    for (const namespaceId of [2, undefined]) expect(cure(namespaceId)).toMatch(/^use \/dev\/ngXnY/);
  });

  test("a group of VFIO's no-IOMMU mode counts for nothing", () => {
    const root = machine([[DRIVE, NVME, 'vfio-pci', 0]], {
      files: { 'sys/kernel/iommu_groups/0/name': 'vfio-noiommu' },
    });
    expect(problems(DRIVE, root)).toEqual([expect.stringMatching(/^iommu: .*; run "qpair unbind 0000:01:00.0"/)]);
    expect(problems(undefined, root)).toEqual([expect.stringMatching(/^iommu: /)]);
  });
});

describe('interrupt remapping', () => {
  const chips = (...names) => Object.fromEntries(names.map((name, irq) => [`sys/kernel/irq/${irq}/chip_name`, name]));
  const UNREMAPPED = chips('XT-PIC', 'IO-APIC', 'PCI-MSI');
  const PARAMETER = 'sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts';
  const OPTION = 'options vfio_iommu_type1 allow_unsafe_interrupts=1';
  const subjects = (files) =>
    [DRIVE, undefined].flatMap((address) =>
      vfioObstacles(address, machine([[DRIVE, NVME, 'vfio-pci', 7]], { files })).map(({ subject }) => subject),
    );

  test.for([
    ['no module is loaded', {}],
    ['the option is a comment', { 'etc/modprobe.d/vfio.conf': `# ${OPTION}` }],
    ['the option is 0', { 'proc/cmdline': 'vfio_iommu_type1.allow_unsafe_interrupts=0' }],
    ['the module was loaded without its option', { 'etc/modprobe.d/vfio.conf': OPTION, [PARAMETER]: 'N' }],
  ])('is missed where %s', ([, files]) => {
    expect(subjects({ ...UNREMAPPED, ...files })).toEqual(['interrupts', 'interrupts']);
  });

  test.for([
    ['it is on', chips('DMAR-MSI', 'IR-IO-APIC', 'IR-PCI-MSI')],
    ['the CPU is arm64', chips('GICv3', 'ITS-MSI')],
    ['the module allows unsafe interrupts', { ...UNREMAPPED, [PARAMETER]: 'Y' }],
    ['modprobe will', { ...UNREMAPPED, 'etc/modprobe.d/vfio.conf': `blacklist a\r\n${OPTION} \r\n` }],
    ['the command line will', { ...UNREMAPPED, 'proc/cmdline': 'ro vfio_iommu_type1.allow_unsafe_interrupts=Y quiet' }],
  ])('is not missed where %s', ([, files]) => {
    expect(subjects(files)).toEqual([]);
  });
});

describe('targets', () => {
  test.for([
    ['vfio://0000:0a:00.0/3', '0000:0a:00.0', 3, 30e9],
    ['vfio://0A:00.0', '0000:0a:00.0', 1, 30e9],
    ['vfio://00000000:0a:00.0/', '0000:0a:00.0', 1, 30e9],
    ['vfio://10000:e1:1f.7/2/?timeout=5', '10000:e1:1f.7', 2, 5e9],
    ['vfio://0000:0a:00.0?timeout=250ms', '0000:0a:00.0', 1, 250e6],
  ])('%s is read', ([target, pciAddress, namespaceId, timeoutNs]) => {
    expect(parseTarget(target)).toEqual({ pciAddress, namespaceId, timeoutNs });
  });

  test.for([
    ['vfio://nvme0/1', /names no PCI address/],
    ['vfio://../../0000:0a:00.0/1', /names no PCI address/],
    ['vfio://0000:0a:00.0/0', /namespace .* is '0'/],
    ['vfio://0000:0a:00.0/1e1', /namespace .* is '1e1'/],
    ['vfio://0000:0a:00.0/4294967295', /namespace/],
    ['vfio://0000:0a:00.0/1?timout=1s', /did you mean timeout/],
    ['vfio://0000:0a:00.0/1?timeout=0', /from 10ms to 1h/],
  ])('%s is refused', ([target, message]) => {
    expect(() => parseTarget(target)).toThrow(message);
  });
});
