import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { vfioObstacles } from '#lib/backends/vfio/diagnose.js';
import { parseTarget } from '#lib/backends/vfio/target.js';
import { scratchDirectory } from '../support/scratch.js';

const DRIVE = '0000:01:00.0';
const NVME = '0x010802';

/** A tree that looks like /sys, /dev and /proc. A device is `[address, class, driver, group]`. */
function machine(devices, { memlock = 'unlimited', capabilities = '0', nodes = ['vfio', '7'] } = {}) {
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
