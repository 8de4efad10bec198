import { findUser, planBind } from '../backends/vfio/binding.js';
import { sentenceOf } from '../base/finding.js';
import type { Subcommand } from './shared/command.js';
import { PLAN_OPTIONS, runPlan } from './shared/driver-plan.js';

export const command: Subcommand = {
  usage: 'CONTROLLER... [OPTIONS]',
  description: [
    'Moves NVMe controllers from the kernel to vfio-pci, so that they open as vfio://ADDRESS/NAMESPACE.',
    'CONTROLLER is a PCI address or a node such as /dev/nvme1n1. One with a namespace in use is refused. Needs root.',
  ].join('\n'),
  options: {
    user: { value: 'USER', help: 'let this user, by name or uid, open the controllers without root' },
    ...PLAN_OPTIONS,
  },
  run(args) {
    const name = args.value('user');
    const user = name === undefined ? undefined : findUser(name);
    return runPlan(args, {
      verb: 'bind',
      plan: (controllers) =>
        planBind(controllers, user, (obstacle) => process.stderr.write(`qpair: ${sentenceOf(obstacle)}\n`)),
      outcome: ({ address }) => `${address} is bound to vfio-pci. Open its namespace 1 as vfio://${address}/1`,
    });
  },
};
