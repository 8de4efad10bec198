import { release } from 'node:os';
import { basename } from 'node:path';
import { holdController, isDeviceNode, openController } from '../admin/controller.js';
import { type DriveDescription, describeDrive } from '../admin/drive.js';
import { zoneRule } from '../backends/file/unusable.js';
import { findUse } from '../backends/guard/index.js';
import { findNamespace } from '../backends/passthrough/nodes.js';
import { hasScheme } from '../backends/schemes.js';
import { codeOf, failureOf, INVALID } from '../base/errors.js';
import type { Finding } from '../base/finding.js';
import { string } from '../base/input/check.js';
import { deviceFolder, wholeDisk } from '../base/os/sysfs.js';
import { system } from '../base/system.js';
import { Warnings } from '../base/warnings.js';
import type { OpenOptions } from '../disk/open.js';
import type { Admin } from '../nvme/admin.js';
import { POLICY_NAMES } from '../policies/index.js';
import { type ListedController, listControllers, unboundNode } from './controllers.js';
import { type ListedDrive, listDrives } from './drives.js';
import { probeEngines, vfioNotes } from './engines.js';
import { pcieSkews } from './pcie.js';
import { type Probe, type ProbeAttempt, tryRead } from './probe.js';
import { hostMemoryNotes, settingNotes } from './settings.js';
import { diskSkews, machineSkews } from './skews.js';

export interface Diagnosis {
  readonly kernel: string;
  /** The user that the probes ran as. */
  readonly uid: number;
  /** As given. Without one, the probes read Node's own executable, as a sample file. */
  readonly target: string | null;
  /** The NVMe drive behind the target, if there is one. */
  readonly drive: DriveDescription | null;
  /** The controllers of this machine that lead to that drive. Under multipath there is one for each path. */
  readonly controllers: readonly ListedController[];
  readonly drives: readonly ListedDrive[];
  readonly engines: readonly Probe[];
  /** Each policy on the engine that `open()` picks, and `poll:device=1`, which insists on polling the device. */
  readonly policies: readonly Probe[];
  /** The fallbacks that the probes took, and what would skew a benchmark. */
  readonly notes: readonly Finding[];
}

async function probePolicies(subject: string, direct: boolean): Promise<ProbeAttempt[]> {
  const choices = POLICY_NAMES.flatMap((name): [string, OpenOptions['policy']][] =>
    name === 'poll'
      ? [
          [name, name],
          ['poll:device=1', { name, device: true }],
        ]
      : [[name, name]],
  );
  const outcomes: ProbeAttempt[] = [];
  for (const [name, policy] of choices) outcomes.push(await tryRead(name, subject, { policy, direct }));
  return outcomes;
}

async function askDrive(target: string, ask: (admin: Admin | undefined) => Promise<Finding[]>): Promise<Finding[]> {
  const opened = await openController(target).catch(() => undefined);
  try {
    return await ask(opened?.admin);
  } finally {
    await opened?.close().catch(() => {});
  }
}

async function driveNotes(
  target: string,
  drive: DriveDescription | undefined,
  controllers: readonly ListedController[],
): Promise<Finding[]> {
  if (drive === undefined) {
    // Binding resets the controller, and so its present settings say nothing about a vfio:// target.
    const node = unboundNode(target);
    return node === undefined ? [] : askDrive(node, hostMemoryNotes);
  }
  const warnings = (drive.health?.warnings ?? []).map((warning) => ({
    cause: `the drive warns that ${warning}`,
    cure: 'see "nvme smart-log"',
  }));
  return [...warnings, ...(await askDrive(target, (admin) => settingNotes(admin, controllers)))];
}

async function deviceNotes(target: string): Promise<Finding[]> {
  const namespace = findNamespace(target);
  const folder = namespace?.isGeneric ? namespace.blockFolder : deviceFolder(target);
  if (folder === undefined) return [];
  const use = isDeviceNode(target) ? await findUse(basename(folder)) : undefined;
  const shared = { cause: `${use}, so it cannot be written and other I/O shares it`, cure: 'measure an idle drive' };
  // A file system keeps to the rule of zones itself.
  const zones = isDeviceNode(target) ? zoneRule(target, wholeDisk(folder)) : undefined;
  return [
    ...(zones === undefined ? [] : [zones]),
    ...diskSkews(wholeDisk(folder)),
    ...(use === undefined ? [] : [shared]),
  ];
}

async function examine(target: string | undefined, subject: string): Promise<Diagnosis> {
  const isPath = !hasScheme(subject);
  const first = await tryRead('direct', subject, {});
  if (codeOf(first.error) === INVALID) throw first.error;
  const direct = first.probe.works || !isPath || !(await tryRead('buffered', subject, { direct: false })).probe.works;

  const drives = await listDrives();
  const engines = await probeEngines({ target, subject, direct }, drives);
  // Where nothing opens, each policy would only wait for the same failure again.
  const policies = first.probe.works || !direct ? await probePolicies(subject, direct) : [];
  const drive = target === undefined ? undefined : await describeDrive(target);
  const controllers = target === undefined ? [] : listControllers(target);
  const fallbacks = new Warnings(...[...engines, ...policies].flatMap(({ fallbacks = [] }) => fallbacks));
  const vfio = engines.find(({ probe }) => probe.name === 'vfio')?.probe;
  const concernsVfio = vfio !== undefined && (target === undefined || vfio.target !== null);
  return {
    kernel: release(),
    uid: process.geteuid?.() ?? 0,
    target: target ?? null,
    drive: drive ?? null,
    controllers,
    drives,
    engines: engines.map(({ probe }) => probe),
    policies: policies.map(({ probe }) => probe),
    notes: [
      ...(direct ? [] : [{ cause: first.probe.cause ?? '', cure: first.probe.cure }]),
      ...fallbacks.findings,
      ...(concernsVfio ? vfioNotes(vfio.target).filter(({ cause }) => !vfio.cause?.includes(cause)) : []),
      ...(await driveNotes(subject, drive, controllers)),
      ...(controllers.length === 0 ? [] : pcieSkews(controllers, system().getAffinity())),
      ...(isPath ? await deviceNotes(subject) : []),
      ...machineSkews(),
    ],
  };
}

/** The public function in lib/index.ts states the contract. */
export async function diagnose(target?: string): Promise<Diagnosis> {
  const subject = target === undefined ? process.execPath : string(target, 'the target');
  // Otherwise each probe would start the controller and shut it down. If this fails, the first probe says why.
  const held = await holdController(subject).catch(() => undefined);
  const closing = new Warnings();
  const diagnosis = await examine(target, subject).finally(async () => {
    await held?.close().catch((error: unknown) => {
      const { cause, cure } = failureOf(error);
      closing.add({ cause, cure });
    });
    closing.add(...Warnings.behind(held?.warnings ?? []));
  });
  return { ...diagnosis, notes: [...diagnosis.notes, ...closing.findings] };
}
