import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

const CONFINE = new URL('../../test/support/confine.js', import.meta.url);

/** Runs a command to its end, and returns its standard output. `env` adds to this process's environment. */
export async function outputOf([program, ...args]: readonly string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  return (await promisify(execFile)(program, args, { env: { ...process.env, ...env }, maxBuffer: 2 ** 26 })).stdout;
}

/** A prefix for a command, under which io_uring is blocked as it is in a container. */
export async function withoutUring(): Promise<string[]> {
  const { confined }: { confined(limit: string): string[] } = await import(CONFINE.href);
  return confined('no-uring');
}
