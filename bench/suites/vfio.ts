// The software cost of the user-space driver, without PCIe.

import { atMost } from '../bounds.js';
import { alternate, printTable } from '../rounds.js';
import { measureInChild } from '../vfio/child.js';
import { DEPTH, type DriverSetup, medianCost } from '../vfio/cost.js';

const ROUNDS = 5;
const BUDGET_NS = 100;
const MAX_DOORBELLS = 0.1;

const SETUPS: readonly DriverSetup[] = [
  { controllers: 1, policy: 'poll', perLook: DEPTH },
  { controllers: 1, policy: 'interrupt', perLook: DEPTH },
  { controllers: 1, policy: 'poll', perLook: 32 },
  { controllers: 21, policy: 'poll', perLook: 32 },
];

export async function run(): Promise<void> {
  const contenders = Object.fromEntries(SETUPS.map((setup, index) => [index, () => measureInChild(setup)]));
  const results = await alternate(ROUNDS, contenders);
  console.log(
    `4 KiB random reads at depth ${DEPTH} on in-memory controllers: a software cost, not a drive's figure.\n`,
  );
  printTable(
    [
      'Controllers',
      'Policy',
      'Completions a look',
      'CPU an I/O',
      "The controller's part",

      'Doorbells an I/O',
    ],
    SETUPS.map(({ controllers, policy, perLook }, index) => {
      const { cpuNs, driverNs, submissionDoorbells, completionDoorbells } = medianCost(results[index]);
      const doorbells = submissionDoorbells + completionDoorbells;
      const setup = `${controllers} controllers under ${policy}, at ${perLook} a look`;
      atMost(`the ns for each I/O of ${setup}`, cpuNs, BUDGET_NS);
      atMost(`the doorbells for each I/O of ${setup}`, doorbells, MAX_DOORBELLS);
      const cpu = [`${cpuNs.toFixed(0)} ns`, `${(cpuNs - driverNs).toFixed(0)} ns`];
      return [controllers, `\`${policy}\``, perLook, ...cpu, doorbells.toFixed(3)];
    }),
  );
}
