import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Runs a command to its end, and returns its standard output. `env` adds to this process's environment. */
export async function outputOf([program, ...args]: readonly string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  return (await promisify(execFile)(program, args, { env: { ...process.env, ...env }, maxBuffer: 2 ** 26 })).stdout;
}
