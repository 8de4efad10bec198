import type { DriveDescription } from '../admin/drive.js';
import { formatSize } from '../base/units.js';
import type { ListedController } from '../doctor/controllers.js';
import type { ListedDrive } from '../doctor/drives.js';
import type { Diagnosis } from '../doctor/index.js';
import { formatLink } from '../doctor/pcie.js';
import type { Probe } from '../doctor/probe.js';
import { formatTable, printable } from './render/table.js';

const INDENT = '  ';
const POLLING = { none: 'yes', ring: 'yes, polling the completion ring', device: 'yes, polling the device' };

function driveRow(drive: ListedDrive): string[] {
  const size = (bytes: number | null) => (bytes === null ? '-' : formatSize(bytes));
  return [
    drive.passthrough === null ? drive.target : `${drive.target}, ${drive.passthrough}`,
    size(drive.size),
    size(drive.blockSize),
    drive.pollable ? 'yes' : 'no',
    drive.model ?? '',
    drive.inUse ?? '',
  ];
}

function identityRows({ model, firmware, serial, temperatureCelsius, health }: DriveDescription): string[][] {
  const rows = [
    ['model', model],
    ['firmware', firmware],
    ['serial', serial],
  ];
  if (temperatureCelsius !== null) rows.push(['temperature', `${temperatureCelsius} °C`]);
  if (health === null) return rows;
  const wear = `${health.usedPercent}% of its life used, ${formatSize(health.bytesWritten)} written`;
  return [...rows, ['health', `${wear}, ${health.mediaErrors} media errors`]];
}

function controllerRow({ name, transport, address, numaNode, linkSpeed, linkWidth }: ListedController): string[] {
  const facts = [...(name === null ? [] : [name]), `${transport} ${address}`];
  if (linkSpeed !== null && linkWidth !== null) facts.push(formatLink({ speed: linkSpeed, width: linkWidth }));
  if (numaNode !== null) facts.push(`NUMA node ${numaNode}`);
  return ['controller', facts.join(', ')];
}

function probeRows(probe: Probe, subject: string | null): string[][] {
  if (probe.polling !== null) {
    return [[probe.name, POLLING[probe.polling] + (probe.target === subject ? '' : `, on ${probe.target}`)]];
  }
  return [[probe.name, `no: ${probe.cause}`], ...(probe.cure === null ? [] : [['', `cure: ${probe.cure}`]])];
}

/** A diagnosis, for a terminal. */
export function formatDiagnosis(diagnosis: Diagnosis): string {
  const { kernel, uid, target, drive, controllers, drives, engines, policies, notes } = diagnosis;
  const subject = target ?? engines[0].target;
  const section = (title: string, rows: string[][], header: string[] = []) =>
    rows.length === 0 ? [] : [`${title}\n${formatTable(header, rows, INDENT)}`];
  const probes = (list: readonly Probe[]) => list.flatMap((probe) => probeRows(probe, subject));
  const probed = target ?? `${subject}, as a sample file (name a TARGET to probe a drive)`;
  return [
    `Linux ${kernel}, as ${uid === 0 ? 'root' : `user ${uid}`}, on ${printable(probed)}\n`,
    ...section('Drives', drives.map(driveRow), ['target', 'size', 'block', 'poll queues', 'model', 'in use']),
    ...section('This drive', [...(drive === null ? [] : identityRows(drive)), ...controllers.map(controllerRow)]),
    ...section('Engines', probes(engines)),
    ...section('Policies', probes(policies)),
    ...section(
      'Notes',
      notes.flatMap(({ cause, cure }) => [['-', cause], ...(cure === null ? [] : [['', `cure: ${cure}`]])]),
    ),
  ].join('\n');
}
