// The guest as its tests see it.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { release } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { attribute, entries } from '#lib/base/os/sysfs.js';
import { addressOf, CONTROLLERS } from '../runner/hardware.js';

export { FAILING_POSITION } from '../runner/hardware.js';

// These tests overwrite drives and unbind drivers.
if (process.env.QPAIR_GUEST !== '1') throw new Error('this runs only in the guest: use "npm run test:guest"');

/** Runs a program and returns its output as text. It throws if the program fails. */
export function run(program, ...args) {
  return execFileSync(program, args.map(String), { encoding: 'utf8', stdio: 'pipe', timeout: 100_000 });
}

/** For a test's expectations only: the product probes, and never reads a version. */
export function kernelAtLeast(major, minor) {
  const [ourMajor, ourMinor] = release().split('.').map(Number);
  return ourMajor > major || (ourMajor === major && ourMinor >= minor);
}

/** Calls `look` until it returns something true, and returns that. */
export async function until(what, look) {
  const deadlineMs = performance.now() + 60_000;
  for (;;) {
    const found = await look();
    if (found) return found;
    if (performance.now() > deadlineMs) throw new Error(`gave up waiting for ${what}`);
    await setTimeout(20);
  }
}

/**
 * A namespace of runner/hardware.js, by name. It waits for the kernel's driver, and the nodes' numbers may change
 * each time that the driver takes the controller, so ask again in each test. `port` 1 is the second controller of a
 * dual-ported drive.
 */
export async function drive(name, port = 0) {
  const [serial, hardware] = Object.entries(CONTROLLERS).find(([, controller]) =>
    controller.namespaces.some((namespace) => namespace.name === name),
  );
  const { namespaces } = hardware;
  const namespaceId = namespaces.findIndex((namespace) => namespace.name === name) + 1;
  const { blockSize, sizeBytes } = namespaces[namespaceId - 1];
  const address = addressOf(hardware, port);
  const nodes = await until(`the ${name} drive`, () => {
    const [controller] = entries(`/sys/bus/pci/devices/${address}/nvme`);
    const folder = `/sys/class/nvme/${controller}`;
    const path = entries(folder).find((entry) => attribute(folder, entry, 'nsid') === String(namespaceId));
    // Under multipath, nvme0c1n2 is a hidden path to nvme0n2, and both nodes have the subsystem's number. Otherwise the
    // first number is the controller's in the generic node, and may be the subsystem's in the block device.
    const block = path?.replace(/c\d+/, '');
    const owner = block === path ? controller : /^nvme\d+/.exec(block)[0];
    const generic = `/dev/${owner?.replace('nvme', 'ng')}n${block?.split('n').at(-1)}`;
    return fs.existsSync(generic) && { controller: `/dev/${controller}`, block: `/dev/${block}`, generic };
  });
  return { ...nodes, serial, address, namespaceId, blockSize, sizeBytes };
}

/** Takes a drive's controller from the kernel's driver, and gives it back. */
export async function rebind(name) {
  const { address } = await drive(name);
  for (const step of ['unbind', 'bind']) await fs.promises.writeFile(`/sys/bus/pci/drivers/nvme/${step}`, address);
  return drive(name);
}

function interruptsOf(source) {
  const lines = fs.readFileSync('/proc/interrupts', 'utf8').split('\n');
  const counts = lines.filter((line) => source.test(line)).flatMap((line) => /:([\d ]+) /.exec(line)[1].match(/\d+/g));
  if (counts.length === 0) throw new Error(`/proc/interrupts has nothing like ${source}`);
  return counts.reduce((sum, count) => sum + Number(count), 0);
}

/** How many interrupts a drive's I/O queues have raised, from /proc/interrupts. */
export const interruptCount = ({ controller }) =>
  interruptsOf(new RegExp(`\\b${controller.slice('/dev/'.length)}q[1-9]`));

/** The same for all the drives that are open through VFIO. */
export const vfioInterruptCount = () => interruptsOf(/vfio-msix/);

/** Changes a setting of a drive's request queue, for the length of a test. */
export function setQueueAttribute({ block }, name, value, after) {
  const path = `/sys/block/${block.slice('/dev/'.length)}/queue/${name}`;
  const before = fs.readFileSync(path);
  fs.writeFileSync(path, String(value));
  after(() => fs.writeFileSync(path, before));
}

/** The thread ids of this thread's io_uring workers. One that ends during the search has no name to read. */
export function kernelWorkers() {
  const isWorker = (id) => {
    try {
      return fs.readFileSync(`/proc/self/task/${id}/comm`, 'utf8') === `iou-wrk-${process.pid}\n`;
    } catch {
      return false;
    }
  };
  return fs.readdirSync('/proc/self/task').filter(isWorker);
}
