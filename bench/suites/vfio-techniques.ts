// What each technique of the user-space driver is worth. With --build it only builds, which takes minutes at first.
import { alternate, printTable, ratio } from '../rounds.js';
import { measureInChild } from '../vfio/child.js';
import { type DriverCost, type DriverSetup, medianCost } from '../vfio/cost.js';
import { buildVariant, VARIANTS } from '../vfio/variants.js';

const ROUNDS = 9;
/** As in the article: enough commands in flight that their state leaves the first-level cache. */
const SETUP: DriverSetup = { controllers: 21, policy: 'poll', perLook: 32 };

export async function run(args: string[]): Promise<void> {
  const contenders = VARIANTS.map((variant) => {
    console.error(`Building with this turned off: ${variant.name}`);
    const prebuild = buildVariant(variant);
    return [variant.name, () => measureInChild(SETUP, prebuild)];
  });
  if (args.includes('--build')) return;
  const results: Record<string, DriverCost[]> = await alternate(ROUNDS, Object.fromEntries(contenders));
  const driverNs = (name: string) => results[name].map((cost) => cost.driverNs);
  printTable(
    ['Turned off', "CPU an I/O, less the controller's", 'Ratio', 'SQ doorbells an I/O', 'CQ doorbells an I/O'],
    VARIANTS.map(({ name }) => {
      const cost = medianCost(results[name]);
      const change = ratio(driverNs(name), driverNs(VARIANTS[0].name));
      const doorbells = [cost.submissionDoorbells.toFixed(3), cost.completionDoorbells.toFixed(3)];
      return [name, `${cost.driverNs.toFixed(1)} ns`, `${change.toFixed(2)}x`, ...doorbells];
    }),
  );
}
