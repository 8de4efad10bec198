// What a drive says of its own settings and needs. Every command here only reads.
import { readPowerSaving } from '../admin/power.js';
import type { Finding } from '../base/finding.js';
import { attribute } from '../base/os/sysfs.js';
import { formatDuration, formatSize } from '../base/units.js';
import type { Admin } from '../nvme/admin.js';
import { getCoalescing } from '../nvme/features.js';
import { identifyController } from '../nvme/identify.js';
import { finish, type Steps } from '../nvme/steps.js';
import type { ListedController } from './controllers.js';

/** Undefined if the drive cannot be asked, as without root, or refuses. */
async function ask<T>(admin: Admin | undefined, question: (admin: Admin) => Steps<T>): Promise<T | undefined> {
  return admin && finish(question(admin)).catch(() => undefined);
}

async function coalescing(admin: Admin | undefined): Promise<Finding | undefined> {
  const timeoutNs = (await ask(admin, getCoalescing))?.timeoutNs ?? 0;
  if (timeoutNs === 0) return undefined;
  const cause = `the drive holds interrupts back for up to ${formatDuration(timeoutNs)}`;
  return { cause, cure: 'measure with --drive-coalescing=off' };
}

/** `names` are the drive's controllers that the kernel drives over PCIe. */
async function powerSaving(admin: Admin | undefined, names: string[], root: string): Promise<Finding | undefined> {
  // The kernel has this file only for a drive on which it uses APST. It holds the longest exit latency that it allows.
  const limits = names
    .map((name) => `${root}/sys/class/nvme/${name}/power/pm_qos_latency_tolerance_us`)
    .filter((path) => (attribute(path) ?? '0') !== '0');
  const commands = limits.map((path) => `echo 0 > ${path}`).join('; ');
  const cure =
    limits.length > 0
      ? `as root, run "${commands}", or boot with nvme_core.default_ps_max_latency_us=0`
      : 'under the kernel\'s driver, turn feature 0Ch off and save that, with "nvme set-feature"';
  const saving = await ask(admin, readPowerSaving);
  if (saving === undefined && limits.length > 0) {
    return {
      cause: 'the kernel lets the drive sleep when idle (APST); as root, doctor says how long it takes to wake',
      cure,
    };
  }
  if (!saving) return undefined;
  const wake = saving.wakeNs === 0 ? 'does not say how long it takes' : `takes up to ${formatDuration(saving.wakeNs)}`;
  return {
    cause: `the drive sleeps once it is idle for ${formatDuration(saving.idleNs)} (APST), and ${wake} to wake`,
    cure,
  };
}

/** A `vfio://` disk warns of this itself. Here it is said before the drive is bound. */
export async function hostMemoryNotes(admin: Admin | undefined): Promise<Finding[]> {
  const bytes = (await ask(admin, identifyController))?.preferredHostMemoryBytes ?? 0;
  if (bytes === 0) return [];
  const cause = `the drive wants a host memory buffer of ${formatSize(bytes)}, which vfio:// would not give it`;
  return [{ cause, cure: "keep it on the kernel's driver, and use its /dev/ng node for passthrough" }];
}

/** `admin` is undefined if this user cannot open the drive. `root` stands before every path, for tests. */
export async function settingNotes(
  admin: Admin | undefined,
  controllers: readonly ListedController[],
  root = '',
): Promise<Finding[]> {
  const names = controllers.flatMap(({ name, transport }) => (transport === 'pcie' && name !== null ? [name] : []));
  const findings = [await coalescing(admin), await powerSaving(admin, names, root)];
  return [
    ...findings.filter((finding) => finding !== undefined),
    ...(names.length > 0 ? await hostMemoryNotes(admin) : []),
  ];
}
