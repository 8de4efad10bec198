// What the suites that run in the test guest share.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

interface GuestDrive {
  readonly block: string;
  readonly address: string;
}

interface GuestSupport {
  drive(name: string): Promise<GuestDrive>;
  interruptCount(drive: GuestDrive): number;
  vfioInterruptCount(): number;
  bind(address: string): Promise<void>;
  unbind(address: string): Promise<void>;
}

const inTests = (path: string) => new URL(`../../test/guest/${path}`, import.meta.url);

export const IS_IN_GUEST = process.env.QPAIR_GUEST === '1';

/** Boots the guest, and runs Node there with these arguments: by default, those of this process. */
export function runInGuest(args = process.argv.slice(1)): void {
  const command = [fileURLToPath(inTests('run.js')), '--exec', process.execPath, ...args];
  process.exitCode = spawnSync(process.execPath, command, { stdio: 'inherit' }).status ?? 1;
}

/** The guest tests' own helpers, which refuse to load outside the guest. */
export async function guestSupport(): Promise<GuestSupport> {
  return { ...(await import(inTests('support/system.js').href)), ...(await import(inTests('vfio/support.js').href)) };
}
