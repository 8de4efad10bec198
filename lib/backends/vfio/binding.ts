import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, chownSync, closeSync, existsSync, openSync, statSync, writeFileSync } from 'node:fs';
import { constants, type FileHandle, open } from 'node:fs/promises';
import type { Failure } from '../../base/errors.js';
import { codeOf, errorOf, explain, invalid, QpairError, show } from '../../base/errors.js';
import { inContext } from '../../base/finding.js';
import { isMadeUpGroup } from '../../base/os/iommu.js';
import { attribute, entries } from '../../base/os/sysfs.js';
import { delay, uptimeMs } from '../../base/timers.js';
import { findUse } from '../guard/index.js';
import { schemeOf } from '../schemes.js';
import { checkDevice, checkGroup } from './diagnose.js';
import { PciFunction, VFIO_DRIVER } from './pci.js';
import { parsePciAddress, parseTarget } from './target.js';
import { findOpener, kernelNodes, nameAmong } from './usage.js';

/** One change to the machine. A plan is checked as it is made, so a dry run refuses what a real one would. */
export interface Action {
  /** An order, such as "load the vfio-pci module". */
  readonly text: string;
  run(): Promise<void> | void;
}

export interface User {
  readonly name: string;
  readonly id: number;
}

const KERNEL_DRIVER = 'nvme';
const SETTLE_MS = 30_000;
const SCAN_MS = 2000;

/** A controller from its PCI address, its `vfio://` target, or any of its nodes in /dev. */
export function findController(text: string): PciFunction {
  const address =
    schemeOf(text.toLowerCase())?.engine === 'vfio' ? parseTarget(text).pciAddress : parsePciAddress(text);
  if (address !== undefined) return new PciFunction(address);
  const path = text.includes('/') ? text : `/dev/${text}`;
  const node = existsSync(path) ? statSync(path) : undefined;
  const owners = entries('/sys/bus/pci/devices')
    .map((other) => new PciFunction(other))
    .filter((pci) => (node?.isBlockDevice() || node?.isCharacterDevice()) && nameAmong(kernelNodes(pci), path));
  if (owners.length === 1) return owners[0];
  const cure = owners.length === 0 ? 'like 0000:00:04.0' : owners.map((pci) => pci.address).join(' or ');
  throw invalid(`${show(text)} does not name one NVMe controller on PCI`, `give its address, ${cure}`);
}

/** From a name or a number. */
export function findUser(name: string): User {
  const id = /^\d+$/.test(name) ? name : spawnSync('id', ['-u', '--', name], { encoding: 'utf8' }).stdout;
  if (!id || !(Number(id) < 0xffff_ffff))
    throw invalid(`--user is ${show(name)}, who is no user here`, 'give a name or a uid');
  return { name, id: Number(id) };
}

function refusal(verb: string, pci: PciFunction, obstacle: Failure): QpairError {
  return errorOf(obstacle, `will not ${verb} ${pci.address}`);
}

function busy(verb: string, pci: PciFunction, cause: string, cure: string): QpairError {
  return refusal(verb, pci, { code: 'EBUSY', cause, cure });
}

async function claimNamespace(pci: PciFunction, name: string): Promise<FileHandle> {
  try {
    // To read only: udev probes a device again when a writer closes it.
    return await open(`/dev/${name}`, constants.O_RDONLY | constants.O_EXCL);
  } catch (error) {
    if (codeOf(error) !== 'EBUSY') throw explain(error, `cannot tell whether /dev/${name} is in use`);
    throw busy('bind', pci, `/dev/${name} is mounted in a container, or held by the kernel`, 'release it first');
  }
}

/** Refuses a controller that is in use. The claims keep its namespaces from being mounted until they are closed. */
async function claim(pci: PciFunction): Promise<FileHandle[]> {
  const nodes = kernelNodes(pci);
  for (const namespace of nodes.namespaces) {
    const use = await findUse(namespace);
    if (use !== undefined) throw busy('bind', pci, use, 'unmount or release it first');
  }
  const opener = findOpener(nodes);
  if (opener !== undefined) throw busy('bind', pci, opener, 'end it first');
  const claims: FileHandle[] = [];
  try {
    // Only the kernel knows of a mount in another mount namespace. A namespace that it cannot drive has no size.
    for (const namespace of nodes.namespaces.filter((name) => attribute(`/sys/class/block/${name}/size`) !== '0')) {
      claims.push(await claimNamespace(pci, namespace));
    }
  } catch (error) {
    await unclaim(claims);
    throw error;
  }
  return claims;
}

async function unclaim(claims: readonly FileHandle[]): Promise<void> {
  for (const handle of claims) await handle.close();
}

/** Leaves the function with `driver`, or with whichever the kernel picks if that is empty. */
function switchDriver(pci: PciFunction, driver: string): void {
  writeFileSync(`${pci.path}/driver_override`, `${driver}\n`);
  if (pci.driver !== undefined) writeFileSync(`${pci.path}/driver/unbind`, pci.address);
  writeFileSync('/sys/bus/pci/drivers_probe', pci.address);
}

async function settle(done: () => boolean, limitMs = SETTLE_MS): Promise<boolean> {
  const deadlineMs = uptimeMs() + limitMs;
  while (!done() && uptimeMs() < deadlineMs) await delay(10);
  return done();
}

function loadModule(name: string): Action[] {
  if (existsSync(`/sys/bus/pci/drivers/${name}`)) return [];
  const run = () => {
    const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
    execFileSync('modprobe', [name], { stdio: 'pipe', env: { ...process.env, PATH } });
  };
  return [{ text: `load the ${name} module`, run }];
}

async function moveToVfio(pci: PciFunction): Promise<void> {
  const claims = await claim(pci);
  try {
    switchDriver(pci, VFIO_DRIVER);
  } finally {
    await unclaim(claims);
    // A controller with no driver would be of use to nobody.
    if (pci.driver === undefined) switchDriver(pci, '');
  }
  if (pci.driver !== VFIO_DRIVER || !(await settle(() => existsSync(pci.groupNode)))) {
    throw new QpairError('ENODEV', `${VFIO_DRIVER} did not take ${pci.address}`, { cure: '"dmesg" says why' });
  }
}

/** VFIO gives out whole groups, so the user also gets whatever else in them is bound to it. */
function handOver(controllers: readonly PciFunction[], user: User): Action[] {
  const groups = new Map(controllers.map((pci) => [pci.groupNode, [pci, ...pci.neighbours]]));
  return [...groups].map(([node, members]) => {
    const given = members
      .filter(({ address, driver }) => driver === VFIO_DRIVER || controllers.some((pci) => pci.address === address))
      .map(({ address }) => address);
    const run = () => {
      chownSync(node, user.id, statSync(node).gid);
      chmodSync(node, 0o600);
    };
    return { text: `give ${node}, and with it ${given.sort().join(', ')}, to user ${user.name}`, run };
  });
}

/** Checks every controller before any is moved. */
export async function planBind(
  controllers: readonly PciFunction[],
  user: User | undefined,
  warn?: (obstacle: Failure) => void,
): Promise<Action[]> {
  const addresses = controllers.map(({ address }) => address);
  for (const pci of controllers) {
    const fault = checkDevice(pci);
    // Unsafe interrupts can still be allowed after binding.
    const isCurable = fault?.subject === 'interrupts';
    const obstacle = (isCurable ? undefined : fault) ?? checkGroup(pci, addresses);
    if (obstacle !== undefined) throw refusal('bind', pci, obstacle);
    if (isCurable) warn?.(inContext(`${pci.address} will not open yet`, fault));
    if (![undefined, KERNEL_DRIVER, VFIO_DRIVER].includes(pci.driver)) {
      throw busy('bind', pci, `the ${pci.driver} driver has it and may be using it`, 'unbind that first');
    }
    await unclaim(await claim(pci));
  }
  const moves = controllers
    .filter((pci) => pci.driver !== VFIO_DRIVER)
    .map((pci) => {
      const nodes = kernelNodes(pci).namespaces.map((name) => `/dev/${name}`);
      const loss = nodes.length > 0 ? `, which removes ${nodes.join(', ')}` : '';
      return { text: `move ${pci.address} to ${VFIO_DRIVER}${loss}`, run: () => moveToVfio(pci) };
    });
  return [...loadModule(VFIO_DRIVER), ...moves, ...(user ? handOver(controllers, user) : [])];
}

/** The kernel would make an unbinding wait for as long as the group stays open. */
function refuseIfOpen(pci: PciFunction): void {
  const node = isMadeUpGroup(`${pci.path}/iommu_group`) ? `/dev/vfio/noiommu-${pci.group}` : pci.groupNode;
  try {
    closeSync(openSync(node, 'r+'));
  } catch (error) {
    if (codeOf(error) !== 'EBUSY') throw explain(error, `cannot tell whether ${pci.address} is in use`);
    throw busy('unbind', pci, 'a process has it open', `find it with "fuser -v ${node}" and end it`);
  }
}

async function moveToKernel(pci: PciFunction): Promise<void> {
  switchDriver(pci, '');
  const live = (name: string) => attribute(`${pci.path}/nvme/${name}/state`) === 'live';
  // The driver starts the controller in the background, and lets go of it if that fails.
  await settle(() => pci.driver !== KERNEL_DRIVER || kernelNodes(pci).controllers.some(live));
  if (pci.driver !== KERNEL_DRIVER) {
    throw new QpairError('ENODEV', `the ${KERNEL_DRIVER} driver did not take ${pci.address}`, {
      cure: '"dmesg" says why',
    });
  }
  // It finds the namespaces later still, and there may be none.
  await settle(() => kernelNodes(pci).namespaces.length > 0, SCAN_MS);
}

export function planUnbind(controllers: readonly PciFunction[]): Action[] {
  for (const pci of controllers) {
    const obstacle = checkDevice(pci);
    if (obstacle?.subject === 'device') throw refusal('unbind', pci, obstacle);
    if (![undefined, KERNEL_DRIVER, VFIO_DRIVER].includes(pci.driver)) {
      throw busy('unbind', pci, `the ${pci.driver} driver has it, not ${VFIO_DRIVER}`, 'unbind that yourself');
    }
    if (pci.driver === VFIO_DRIVER) refuseIfOpen(pci);
  }
  const moves = controllers
    .filter((pci) => pci.driver !== KERNEL_DRIVER)
    .map((pci) => ({
      text: `move ${pci.address} to the kernel's ${KERNEL_DRIVER} driver`,
      run: () => moveToKernel(pci),
    }));
  return [...loadModule(KERNEL_DRIVER), ...moves];
}
