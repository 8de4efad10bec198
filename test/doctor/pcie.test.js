// The trees follow the kernel's Documentation/ABI, and what the guest shows.
import { describe, expect, test } from 'vitest';
import { namespaceAt } from '#lib/backends/passthrough/nodes.js';
import { sentenceOf } from '#lib/base/finding.js';
import { pathsTo } from '#lib/doctor/controllers.js';
import { pcieSkews } from '#lib/doctor/pcie.js';
import { tree } from './tree.js';

const SUBSYSTEM = 'sys/devices/virtual/nvme-subsystem/nvme-subsys0';
const portOf = (number) => `sys/devices/pci0000:00/0000:00:0${number}.0`;
const addressOf = (number) => `0000:0${number}:00.0`;
const driveOf = (number) => `${portOf(number)}/${addressOf(number)}`;
const [PORT, DRIVE, OTHER] = [portOf(1), driveOf(1), driveOf(2)];

const link = (folder, which, speed, width) => ({
  [`${folder}/${which}_link_speed`]: `${speed} GT/s PCIe`,
  [`${folder}/${which}_link_width`]: width,
});

function pciePath(number) {
  const controller = `${driveOf(number)}/nvme/nvme${number}`;
  return {
    [`sys/bus/pci/devices/${addressOf(number)}`]: { link: driveOf(number) },
    [`${SUBSYSTEM}/nvme${number}`]: { link: controller },
    [`${controller}/transport`]: 'pcie',
    [`${controller}/address`]: addressOf(number),
    [`${controller}/nvme0c${number}n1/hidden`]: 1,
    [`${driveOf(number)}/numa_node`]: 0,
    ...link(portOf(number), 'max', '32.0', 16),
    ...link(driveOf(number), 'max', '16.0', 4),
    ...link(driveOf(number), 'current', '16.0', 4),
  };
}

/** A namespace with a path over TCP and two over PCIe, on a machine whose nodes have CPUs 0-1, 2-3 and none. */
const MACHINE = {
  [`${SUBSYSTEM}/nvme0n1/size`]: 8,
  [`${SUBSYSTEM}/ng0n1/dev`]: '240:0',
  [`${SUBSYSTEM}/nvme0/transport`]: 'tcp',
  [`${SUBSYSTEM}/nvme0/address`]: 'traddr=127.0.0.1,trsvcid=4420',
  [`${SUBSYSTEM}/nvme0/nvme0c0n1/hidden`]: 1,
  ...pciePath(1),
  ...pciePath(2),
  ...Object.fromEntries([0, 1, 2, 3].map((cpu) => [`sys/devices/system/node/node${cpu >> 1}/cpu${cpu}`, ''])),
  'sys/devices/system/node/node0/cpulist': '0-1',
  'sys/devices/system/node/node1/cpulist': '2-3',
  'sys/devices/system/node/node2/cpulist': '',
};

function examine(changes, cpus = [0, 1]) {
  const root = tree({ ...MACHINE, ...changes });
  const paths = pathsTo(namespaceAt(`${root}/${SUBSYSTEM}/ng0n1`), root);
  return { paths, notes: pcieSkews(paths, cpus, root).map(sentenceOf) };
}

function expectNote(changes, note, cpus) {
  expect(examine(changes, cpus).notes).toEqual(note === undefined ? [] : [expect.stringMatching(note)]);
}

test('each path is listed with its own link', () => {
  const { paths } = examine({ ...link(OTHER, 'current', '2.5', 2), [`${OTHER}/numa_node`]: -1 });
  expect(paths.map(Object.values)).toEqual([
    ['nvme0', 'tcp', 'traddr=127.0.0.1,trsvcid=4420', null, null, null],
    ['nvme1', 'pcie', '0000:01:00.0', 0, 16, 4],
    ['nvme2', 'pcie', '0000:02:00.0', null, 2.5, 2],
  ]);
});

test.for([
  ['is as fast as the drive', {}, undefined],
  ['has no lanes, as that of a virtual function', link(DRIVE, 'current', '16.0', 0), undefined],
  ['has no known speed', { [`${DRIVE}/current_link_speed`]: 'Unknown' }, undefined],
  [
    'lost lanes',
    link(OTHER, 'current', '16.0', 2),
    /nvme2 \(0000:02:00.0\) runs at 16 GT\/s x2, of 16 GT\/s x4.*reseat/,
  ],
  [
    'is held back by its slot',
    { ...link(DRIVE, 'current', '8.0', 4), ...link(PORT, 'max', '8.0', 16) },
    /nvme1 .* as its slot offers 8 GT\/s x16; move the drive/,
  ],
  [
    'is slower still than its slot',
    { ...link(DRIVE, 'current', '2.5', 4), ...link(PORT, 'max', '8.0', 4) },
    /though its slot offers 8 GT\/s x4; reseat/,
  ],
])('a link that %s', ([, changes, note]) => expectNote(changes, note));

describe('ASPM', () => {
  /** Configuration space with MSI-X at 0x40, and then the PCI Express capability at 0x80. */
  function config(linkControl, afterMsix = 0x80) {
    const bytes = Buffer.alloc(256);
    bytes[0x34] = 0x40;
    bytes.set([0x11, afterMsix], 0x40);
    bytes[0x80] = 0x10;
    bytes[0x90] = linkControl;
    return bytes;
  }

  test.for([
    ['is switched off', { 'link/l0s_aspm': 0, 'link/l1_aspm': 0, config: config(0x40) }, undefined],
    ['is switched on', { 'link/l0s_aspm': 0, 'link/l1_aspm': 1 }, /in L1 .*"echo 0 > \S+01:00.0\/link\/l1_aspm"$/],
    ["is the firmware's", { config: config(0x43) }, /sleeps in L0s and L1 .*in the firmware/],
    ['lies past the 64 bytes that any user may read', { config: config(3).subarray(0, 64) }, undefined],
    ['lies past a list of capabilities that loops', { config: config(3, 0x40) }, undefined],
  ])('that %s', ([, files, note]) => {
    expectNote(Object.fromEntries(Object.entries(files).map(([name, value]) => [`${DRIVE}/${name}`, value])), note);
  });
});

test.for([
  ['another node', [1, 1], [0, 1], /node 1, with none of the CPUs .*"taskset -c 2-3" or "numactl --cpunodebind=1 /],
  ['the node of some of the CPUs', [1, 1], [0, 1, 2], /node 1, with only 1 of the 3 CPUs/],
  ['both nodes, by a path on each', [0, 1], [0, 1, 2, 3], undefined],
  ['no known node', [-1, -1], [0], undefined],
  ['a node without CPUs', [2, 2], [0], undefined],
])('a drive on %s', ([, [first, second], cpus, note]) => {
  expectNote({ [`${DRIVE}/numa_node`]: first, [`${OTHER}/numa_node`]: second }, note, cpus);
});
