// What a drive's place on PCIe costs it. It only reads. `root` stands before every path, for tests.
import { readFileSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { PciFunction } from '../backends/vfio/pci.js';
import type { Finding } from '../base/finding.js';
import { attribute, entries } from '../base/os/sysfs.js';
import { type ListedController, type PcieLink, readLink } from './controllers.js';

const CAPABILITY_LIST = 0x34;
const MAX_CAPABILITIES = 48;
const EXPRESS_CAPABILITY = 0x10;
const LINK_CONTROL = 0x10;
/** In the order of their bits in the Link Control register. */
const ASPM_STATES = ['L0s', 'L1'];

const titleOf = ({ name, address }: ListedController) => (name === null ? address : `${name} (${address})`);
const isSlower = (link: PcieLink, other: PcieLink) => link.speed < other.speed || link.width < other.width;

export function formatLink({ speed, width }: PcieLink): string {
  return `${speed} GT/s x${width}`;
}

/** What the port above a device could do. */
function slotOf(folder: string): PcieLink | undefined {
  try {
    return readLink(dirname(realpathSync(folder)), 'max');
  } catch {
    return undefined;
  }
}

function slowLink(title: string, folder: string): Finding | undefined {
  const [current, drive] = [readLink(folder, 'current'), readLink(folder, 'max')];
  if (current === undefined || drive === undefined || !isSlower(current, drive)) return undefined;
  const cause = `the PCIe link of ${title} runs at ${formatLink(current)}, of ${formatLink(drive)}`;
  const slot = slotOf(folder);
  if (slot === undefined) return { cause, cure: 'reseat the drive, or move it to a faster slot' };
  const both = { speed: Math.min(drive.speed, slot.speed), width: Math.min(drive.width, slot.width) };
  if (!isSlower(current, both)) {
    return { cause: `${cause}, as its slot offers ${formatLink(slot)}`, cure: 'move the drive to a faster slot' };
  }
  return {
    cause: `${cause}, though its slot offers ${formatLink(slot)}`,
    cure: "reseat the drive, and check its cable or riser and how the firmware divides the slot's lanes",
  };
}

/** The states that the Link Control register allows. Only root can read that far into configuration space. */
function aspmInRegister(folder: string): string[] {
  try {
    const config = readFileSync(`${folder}/config`);
    let at = config.readUInt8(CAPABILITY_LIST) & ~3;
    for (let count = 0; at !== 0 && count < MAX_CAPABILITIES; count++, at = config.readUInt8(at + 1) & ~3) {
      if (config.readUInt8(at) !== EXPRESS_CAPABILITY) continue;
      return ASPM_STATES.filter((_, bit) => (config.readUInt8(at + LINK_CONTROL) >> bit) & 1);
    }
    return [];
  } catch {
    return [];
  }
}

/** The kernel has a switch for each state, unless the firmware keeps ASPM to itself. */
function aspm(title: string, folder: string): Finding | undefined {
  const switchOf = (state: string) => `${folder}/link/${state.toLowerCase()}_aspm`;
  const switched = ASPM_STATES.filter((state) => attribute(switchOf(state)) === '1');
  const states = switched.length > 0 ? switched : aspmInRegister(folder);
  if (states.length === 0) return undefined;
  const commands = switched.map((state) => `echo 0 > ${switchOf(state)}`).join('; ');
  return {
    cause: `the PCIe link of ${title} sleeps in ${states.join(' and ')} when idle (ASPM), which adds latency at low depth`,
    cure: switched.length > 0 ? `as root, run "${commands}"` : 'turn ASPM off in the firmware, which controls it here',
  };
}

/** Under multipath the kernel prefers the nearest path, so a CPU is far only if it is far from all of them. */
function farNode(controllers: readonly ListedController[], cpus: readonly number[], root: string): Finding | undefined {
  const nodeFolder = (node: number | null) => `${root}/sys/devices/system/node/node${node}`;
  const nodes = [...new Set(controllers.map(({ numaNode }) => numaNode))];
  const local = nodes.map((node) => entries(nodeFolder(node)).filter((name) => /^cpu\d+$/.test(name)));
  // No CPU is nearer than another to a controller whose node is not known, or has no CPUs.
  if (nodes.length === 0 || local.some((names) => names.length === 0)) return undefined;
  const near = new Set(local.flat());
  const far = cpus.filter((cpu) => !near.has(`cpu${cpu}`)).length;
  if (far === 0) return undefined;
  const share = far === cpus.length ? 'none of the CPUs' : `only ${cpus.length - far} of the ${cpus.length} CPUs`;
  const list = attribute(nodeFolder(nodes[0]), 'cpulist');
  return {
    cause: `the drive is on NUMA node ${nodes.join(' and ')}, with ${share} that this process may run on`,
    cure: `run under "taskset -c ${list}" or "numactl --cpunodebind=${nodes[0]} --membind=${nodes[0]}"`,
  };
}

/** `controllers` are the paths to one drive, and `cpus` are those that the process may run on. */
export function pcieSkews(controllers: readonly ListedController[], cpus: readonly number[], root = ''): Finding[] {
  const onPcie = controllers.filter(({ transport }) => transport === 'pcie');
  const links = onPcie.flatMap((controller) => {
    const { path } = new PciFunction(controller.address, root);
    return [slowLink, aspm].flatMap((check) => check(titleOf(controller), path) ?? []);
  });
  const far = farNode(onPcie, cpus, root);
  return far === undefined ? links : [...links, far];
}
