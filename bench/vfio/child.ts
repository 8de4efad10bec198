// Measures in a process of its own, so that each build of the add-on, and each setup, starts from the same state.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { type DriverCost, type DriverSetup, measureCost } from './cost.js';

const SELF = fileURLToPath(import.meta.url);
const SLICES = 9;

/** `prebuild` is a folder with another build of the add-on. */
export async function measureInChild(setup: DriverSetup, prebuild?: string): Promise<DriverCost> {
  const env = prebuild === undefined ? process.env : { ...process.env, QPAIR_PREBUILD: prebuild };
  return JSON.parse(execFileSync(process.execPath, [SELF, JSON.stringify(setup)], { env, encoding: 'utf8' }));
}

if (process.argv[1] === SELF) console.log(JSON.stringify(await measureCost(JSON.parse(process.argv[2]), SLICES)));
