import { fileURLToPath } from 'node:url';
import { outputOf } from '../output.js';
import type { FileTrials } from './trials/main.js';

const TRIAL = fileURLToPath(new URL('trials/main.js', import.meta.url));

export interface FilesSetup {
  readonly rounds: number;
  readonly seconds: number;
  /** An empty scratch directory, which is the row's own. */
  readonly directory: string;
}

export interface FilesRow {
  readonly name: string;
  /** What the machine lacks for this row, as in "needs /dev/fuse", or undefined. */
  missing?(): Promise<string | undefined>;
  /** Resolves to the cells of qpair, of its peer, and of their ratio. */
  measure(setup: FilesSetup): Promise<string[]>;
}

/** Runs a trial in a process of its own, so that no contender pays for another's threads, rings or garbage. */
export async function runTrial<Name extends keyof FileTrials>(
  name: Name,
  settings: Parameters<FileTrials[Name]>[0],
  env?: NodeJS.ProcessEnv,
  prefix: readonly string[] = [],
): Promise<Awaited<ReturnType<FileTrials[Name]>>> {
  const command = [...prefix, process.execPath, '--expose-gc', TRIAL, name, JSON.stringify(settings)];
  return JSON.parse(await outputOf(command, env));
}
