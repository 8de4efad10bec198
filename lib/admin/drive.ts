import { string } from '../base/input/check.js';
import { attribute, entries } from '../base/os/sysfs.js';
import { type DriveHealth, readHealth } from '../nvme/health.js';
import { identifyController } from '../nvme/identify.js';
import { finish } from '../nvme/steps.js';
import { controllerFolder, controllersOf, openController } from './controller.js';

export interface DriveDescription {
  readonly model: string;
  readonly firmware: string;
  readonly serial: string;
  /** Null if the drive has no sensor that this user can read. */
  readonly temperatureCelsius: number | null;
  /** The SMART log. Null if the drive has none, or this user may not read it: that takes CAP_SYS_ADMIN. */
  readonly health: DriveHealth | null;
}

async function fromController(target: string): Promise<DriveDescription | undefined> {
  const controller = await openController(target);
  if (controller === undefined) return undefined;
  try {
    const { model, firmware, serial } = await finish(identifyController(controller.admin));
    const health = await finish(readHealth(controller.admin)).catch(() => null);
    return { model, firmware, serial, temperatureCelsius: health?.temperatureCelsius ?? null, health };
  } finally {
    await controller.close();
  }
}

function sensorCelsius(folder: string): number | null {
  for (const owner of controllersOf(folder)) {
    const sensor = entries(owner).find((name) => name.startsWith('hwmon'));
    const millidegrees = sensor === undefined ? undefined : attribute(owner, sensor, 'temp1_input');
    if (millidegrees !== undefined) return Math.round(Number(millidegrees) / 1000);
  }
  return null;
}

/** What the kernel shows every user. */
function fromSysfs(folder: string): DriveDescription {
  const [model, firmware, serial] = ['model', 'firmware_rev', 'serial'].map((name) => attribute(folder, name) ?? '');
  return { model, firmware, serial, temperatureCelsius: sensorCelsius(folder), health: null };
}

/** The public function in lib/index.ts states the contract. */
export async function describeDrive(target: string): Promise<DriveDescription | undefined> {
  const folder = controllerFolder(string(target, 'the target'));
  const described = await fromController(target).catch(() => undefined);
  return described?.health || folder === undefined ? described : fromSysfs(folder);
}
