import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { explain, unsupported } from '../base/errors.js';
import { type DeviceShape, type MadeDevice, MIB, NODE_CURE, runTool } from './maker.js';

const CONFIGFS = '/sys/kernel/config/nullb';
const NEEDS_ROOT = 'run as root (in Docker, with --privileged)';

async function loadDriver(): Promise<void> {
  if (fs.existsSync(CONFIGFS)) return;
  // Whether it worked shows in what follows. With no devices, the module adds nothing that would be left behind.
  await runTool('modprobe', 'null_blk', 'nr_devices=0').catch(() => undefined);
  if (fs.existsSync(CONFIGFS)) return;
  if (fs.existsSync('/sys/module/null_blk')) {
    throw unsupported('configfs is not mounted', 'as root, run "mount -t configfs none /sys/kernel/config"');
  }
  throw unsupported(
    'the null_blk module is not loaded',
    'as root, run "modprobe null_blk nr_devices=0" (for Docker, on the host)',
  );
}

function powerOn(folder: string, name: string, { size, blockSize }: DeviceShape): string {
  const settings = { size: size / MIB, blocksize: blockSize, memory_backed: 1, discard: 1, poll_queues: 1, power: 1 };
  for (const [setting, value] of Object.entries(settings)) {
    // An older kernel lacks the later settings, and its device does without.
    if (fs.existsSync(join(folder, setting))) fs.writeFileSync(join(folder, setting), String(value));
  }
  // Newer kernels name the device after its folder, and older ones after its index.
  const index = fs.readFileSync(join(folder, 'index'), 'utf8').trim();
  const disk = fs.existsSync(`/sys/block/${name}`) ? name : `nullb${index}`;
  if (!fs.existsSync(`/dev/${disk}`)) throw unsupported(`/dev/${disk} did not appear`, NODE_CURE);
  return `/dev/${disk}`;
}

/** A null_blk device that keeps its data in memory and has a poll queue. */
export async function makeNullBlk(shape: DeviceShape): Promise<MadeDevice> {
  await loadDriver();
  const name = `qpair-${randomBytes(4).toString('hex')}`;
  const folder = join(CONFIGFS, name);
  const remove = () => {
    if (fs.existsSync(folder)) fs.rmdirSync(folder);
  };
  try {
    fs.mkdirSync(folder);
    return { target: powerOn(folder, name, shape), remove };
  } catch (error) {
    remove();
    throw explain(error, `cannot make a device in ${CONFIGFS}`, {
      EACCES: NEEDS_ROOT,
      EPERM: NEEDS_ROOT,
      EROFS: NEEDS_ROOT,
    });
  }
}
