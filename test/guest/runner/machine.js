// Boots one guest, runs one command in it, and throws the guest away.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { CONTROLLERS, FAILING_POSITION, FAR_BUS, MACHINES } from './hardware.js';
import { output, PATH } from './host.js';
import { prepareKernel } from './kernel.js';
import { accelerator } from './kvm.js';

const MEMORY_GIB = 2;
const SCRATCH_BYTES = 2 * 2 ** 30;
/** Linux patches its own code as it boots, and now and then an emulated CPU runs a stale breakpoint from that. */
const BOOTS = 3;
const KERNEL_ARGUMENTS = [
  'console=ttyS0 loglevel=5 oops=panic panic=-1 intel_iommu=on',
  // On a busy host the emulated timer is late, and the kernel would take it for broken.
  'no_timer_check',
  // These save time under emulation. A kernel that distrusts the TSC would ask an emulated device for each clock read.
  'mitigations=off cryptomgr.notests tsc=reliable init_on_alloc=0',
  // QEMU can reuse its translation of a library only at the same address.
  'norandmaps',
].join(' ');
/**
 * Turning the first system call's tracepoint on, or the last one's off, patches code that every call runs, and the other
 * CPU may then meet a stale breakpoint. With this one on from boot, a test can switch any other and nothing is patched.
 */
const TRACED_CALL = 'trace_event=syscalls:sys_enter_reboot';
/** Enough for V8 and for the add-on's CRC32C. Wider vectors and five-level paging are slow to emulate. */
const CPU = 'qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+x2apic';

const forShell = (word) => `'${String(word).replaceAll("'", "'\\''")}'`;
const forQemu = (path) => path.replaceAll(',', ',,');

function sparseFile(path, sizeBytes) {
  fs.writeFileSync(path, '');
  fs.truncateSync(path, sizeBytes);
  return path;
}

function blockNode(folder, { name, sizeBytes, failing, iops }) {
  const filename = sparseFile(join(folder, `${name}.img`), sizeBytes);
  const image = { driver: 'file', filename, discard: 'unmap', cache: { 'no-flush': true } };
  const errors = ['read', 'write'].map((iotype) => ({
    event: `${iotype}_aio`,
    iotype,
    sector: FAILING_POSITION / 512,
  }));
  const file = failing ? { driver: 'blkdebug', image, 'inject-error': errors } : image;
  const raw = { driver: 'raw', discard: 'unmap', file };
  if (iops === undefined) return ['-blockdev', JSON.stringify({ 'node-name': name, ...raw })];
  const group = `${name}-pace`;
  const paced = { 'node-name': name, driver: 'throttle', 'throttle-group': group, file: raw };
  return ['-object', `throttle-group,id=${group},x-iops-total=${iops}`, '-blockdev', JSON.stringify(paced)];
}

/** A second NUMA node, with half of the memory, one CPU, and a root port for each slot. */
function farNodeArguments(slots) {
  const nodes = [0, 1].flatMap((node) => [
    ...['-object', `memory-backend-ram,id=memory${node},size=${MEMORY_GIB / 2}G`],
    ...['-numa', `node,nodeid=${node},cpus=${node},memdev=memory${node}`],
  ]);
  const ports = slots.map((slot) => `pcie-root-port,id=port${slot},bus=expander,addr=${slot},chassis=${slot + 1}`);
  const devices = [`pxb-pcie,id=expander,bus=pcie.0,bus_nr=${FAR_BUS},numa_node=1`, ...ports];
  return [...nodes, ...devices.flatMap((device) => ['-device', device])];
}

function controllerDevices(serial, { slot, otherSlot, isFar, properties }) {
  const place = (at) => (isFar ? `bus=port${at}` : `bus=pcie.0,addr=${at.toString(16)}`);
  const controller = (id, at) =>
    [`nvme,id=${serial}-${id},serial=${serial}`, place(at), properties].filter(Boolean).join(',');
  if (otherSlot === undefined) return [controller('bus', slot)];
  const ports = [controller('bus', slot), controller('other', otherSlot)];
  return [
    `nvme-subsys,id=${serial}-subsystem,nqn=${serial}`,
    ...ports.map((port) => `${port},subsys=${serial}-subsystem`),
  ];
}

const drivesOf = (machine) => MACHINES[machine].drives.map((serial) => [serial, CONTROLLERS[serial]]);

function nvmeArguments(folder, machine) {
  return drivesOf(machine).flatMap(([serial, drive]) => [
    ...(drive.isFar ? farNodeArguments([drive.slot, drive.otherSlot]) : []),
    ...controllerDevices(serial, drive).flatMap((device) => ['-device', device]),
    ...drive.namespaces.flatMap((namespace, index) => {
      const { name, blockSize, properties } = namespace;
      const format = `logical_block_size=${blockSize},physical_block_size=${blockSize}`;
      const device = [`nvme-ns,bus=${serial}-bus,drive=${name},nsid=${index + 1}`, format, properties];
      return [...blockNode(folder, namespace), '-device', device.filter(Boolean).join(',')];
    }),
  ]);
}

function qemuArguments(folder, kernel, { machine, interactive, tracesCalls }) {
  const { iommu, drives } = MACHINES[machine];
  // Linux expects the CPUs of one socket to be on one NUMA node.
  const smp = drives.includes('far') ? '2,sockets=2' : '2';
  const kernelArguments = tracesCalls ? `${KERNEL_ARGUMENTS} ${TRACED_CALL}` : KERNEL_ARGUMENTS;
  const scratch = forQemu(join(folder, 'scratch.img'));
  const share = (tag, path, more) => ['-virtfs', `local,mount_tag=${tag},path=${forQemu(path)},${more}`];
  const socket = (fd) => ['-chardev', `socket,id=fd${fd},fd=${fd}`, '-serial', `chardev:fd${fd}`];
  return [
    ...['-nodefaults', '-no-reboot', '-display', 'none', '-m', `${MEMORY_GIB}G`, '-smp', smp, '-cpu', CPU],
    ...['-machine', 'q35,kernel-irqchip=split,sata=off,smbus=off'],
    ...(iommu === undefined ? [] : ['-device', `intel-iommu,${iommu}`]),
    ...['-kernel', join(kernel, 'vmlinuz'), '-initrd', join(kernel, 'initramfs'), '-append', kernelArguments],
    ...share('host', '/', 'security_model=none,readonly=on,multidevs=remap'),
    ...share('run', join(folder, 'run'), 'security_model=none'),
    ...['-serial', `file:${join(folder, 'console')}`],
    ...(interactive
      ? ['-chardev', 'stdio,id=terminal,signal=off', '-serial', 'chardev:terminal']
      : [3, 4].flatMap(socket)),
    ...['-drive', `if=none,id=scratch,format=raw,cache=unsafe,discard=unmap,file=${scratch}`],
    ...['-device', 'virtio-blk-pci,drive=scratch'],
    ...nvmeArguments(folder, machine),
  ];
}

async function prepareFiles(folder, kernel, { machine, command, interactive }) {
  const variables = {
    KERNEL: kernel,
    WORKDIR: process.cwd(),
    INTERACTIVE: interactive ? 1 : 0,
    NAMESPACES: drivesOf(machine).flatMap(([, drive]) => drive.namespaces).length,
  };
  const environment = {
    PATH: `${dirname(process.execPath)}:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin`,
    HOME: '/root',
    TMPDIR: '/qpair/scratch',
    QPAIR_GUEST: 1,
  };
  const assignments = (values) => Object.entries(values).map(([name, value]) => `${name}=${forShell(value)}`);
  const job = [...assignments(variables), `export ${assignments(environment).join(' ')}`];
  fs.mkdirSync(join(folder, 'run'));
  fs.writeFileSync(join(folder, 'run/job.sh'), [...job, `set -- ${command.map(forShell).join(' ')}\n`].join('\n'));
  fs.copyFileSync(new URL('init.sh', import.meta.url), join(folder, 'run/init.sh'));
  const scratch = sparseFile(join(folder, 'scratch.img'), SCRATCH_BYTES);
  await output('mkfs.ext4', ['-q', '-O', '^has_journal,^metadata_csum', scratch]);
}

function readIfThere(path) {
  return fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : '';
}

/** Resolves when QEMU has ended, to what it said and whether it ran out of time. */
async function boot(args, job) {
  const qemu = spawn('qemu-system-x86_64', args, {
    env: { ...process.env, PATH },
    stdio: job.interactive ? 'inherit' : ['ignore', 'ignore', 'pipe', 'pipe', 'pipe'],
    timeout: job.timeoutSeconds * 1000,
    killSignal: 'SIGKILL',
  });
  process.on('exit', () => qemu.kill('SIGKILL'));
  // QEMU logs each error that a test injects, so what it says is shown only if the guest fails.
  let complaints = '';
  qemu.stderr?.on('data', (text) => {
    complaints += text;
  });
  qemu.stdio[3]?.pipe(job.stdout, { end: false });
  qemu.stdio[4]?.pipe(job.stderr, { end: false });
  await new Promise((resolve, reject) => qemu.on('close', resolve).on('error', reject));
  return { complaints, timedOut: qemu.killed };
}

/**
 * Resolves to the command's exit status, or to 1 if the guest died or ran out of time.
 * `job` has `kernel`, `command` (a list of words), `timeoutSeconds`, and either `interactive` or the two streams
 * `stdout` and `stderr`. It needs `tracesCalls` to switch the tracepoints of system calls, and each call then costs more.
 * Its `machine` is one of `MACHINES`, by default the standard one.
 */
export async function runInGuest(wanted, bootsLeft = BOOTS) {
  const job = { machine: 'standard', ...wanted };
  const kernel = await prepareKernel(job.kernel);
  const folder = fs.mkdtempSync(join(tmpdir(), 'qpair-guest-'));
  process.on('exit', () => fs.rmSync(folder, { recursive: true, force: true }));
  await prepareFiles(folder, kernel, job);
  const args = ['-accel', await accelerator(kernel), ...qemuArguments(folder, kernel, job)];
  const { complaints, timedOut } = await boot(args, job);

  const status = readIfThere(join(folder, 'run/status'));
  if (status !== '') return Number(status);
  const lines = readIfThere(join(folder, 'console')).split('\n');
  const panicked = lines.some((line) => line.includes('Kernel panic'));
  if (panicked && bootsLeft > 1 && !fs.existsSync(join(folder, 'run/started'))) {
    console.error(`The ${job.kernel} kernel panicked before the command began. Booting it again.`);
    return runInGuest(job, bootsLeft - 1);
  }
  const log = [...lines.slice(-40), ...new Set(complaints.split('\n'))].join('\n');
  const cause = timedOut ? `did not finish in ${job.timeoutSeconds} s (see --timeout)` : 'stopped early';
  console.error(`The guest on the ${job.kernel} kernel ${cause}. Its console ended:\n${log}`);
  return 1;
}
