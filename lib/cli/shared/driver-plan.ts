// What `bind` and `unbind` share.
import { type Action, findController } from '../../backends/vfio/binding.js';
import type { PciFunction } from '../../backends/vfio/pci.js';
import { explain, invalid, QpairError } from '../../base/errors.js';
import type { Arguments, OptionSpecs } from '../../base/input/arguments.js';
import { OUTPUT_FORMAT } from './command.js';
import { guardFiles } from './file-guard.js';

export const PLAN_OPTIONS: OptionSpecs = {
  'dry-run': { help: 'make every check and say what would be done, but change nothing' },
  'output-format': OUTPUT_FORMAT,
};

export interface Planner {
  readonly verb: string;
  plan(controllers: readonly PciFunction[]): Promise<Action[]> | Action[];
  /** What a user can do with the controller afterwards. */
  outcome(pci: PciFunction): string;
}

/** What `--output-format=json` prints. */
export interface PlanReport {
  dry_run: boolean;
  actions: string[];
  controllers: { address: string; driver: string | null }[];
}

/** Plans for the controllers on the command line, carries the plan out, and reports. */
export async function runPlan(args: Arguments, { verb, plan, outcome }: Planner): Promise<number> {
  const json = args.wantsJson();
  const dryRun = args.flag('dry-run');
  if (args.positionals.length === 0) {
    throw invalid(`${verb} needs a controller, like 0000:00:04.0`, '"qpair doctor" lists the drives');
  }
  await guardFiles(args, { targets: args.positionals });
  const controllers = [...new Map(args.positionals.map(findController).map((pci) => [pci.address, pci])).values()];
  // Even a dry run needs root, because only root can see which processes have a device open.
  if (process.geteuid?.() !== 0) throw new QpairError('EPERM', `${verb} needs root`, { cure: 'run it with sudo' });

  const actions = await plan(controllers);
  for (const action of actions) {
    if (!json) process.stdout.write(`${dryRun ? 'Would' : 'Will'} ${action.text}.\n`);
    try {
      if (!dryRun) await action.run();
    } catch (error) {
      throw explain(error, `could not ${action.text}`, { EROFS: 'run it outside the container' });
    }
  }
  if (json) {
    const report: PlanReport = {
      dry_run: dryRun,
      actions: actions.map(({ text }) => text),
      controllers: controllers.map(({ address, driver }) => ({ address, driver: driver ?? null })),
    };
    process.stdout.write(`${JSON.stringify(report, null, 2)}\n`);
  } else if (!dryRun || actions.length === 0) {
    for (const pci of controllers) process.stdout.write(`${outcome(pci)}\n`);
  }
  return 0;
}
