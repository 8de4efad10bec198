import { planUnbind } from '../backends/vfio/binding.js';
import type { Subcommand } from './shared/command.js';
import { PLAN_OPTIONS, runPlan } from './shared/driver-plan.js';

export const command: Subcommand = {
  usage: 'CONTROLLER... [OPTIONS]',
  description: [
    "Gives NVMe controllers back to the kernel's driver.",
    'CONTROLLER is a PCI address or a vfio:// target. One that a process has open is refused. Needs root.',
  ].join('\n'),
  options: PLAN_OPTIONS,
  run: (args) =>
    runPlan(args, {
      verb: 'unbind',
      plan: planUnbind,
      outcome: ({ address }) => `${address} is bound to the kernel's nvme driver.`,
    }),
};
