import { randomBytes } from 'node:crypto';
import { UUID_BYTES } from '../../nvme/namespace-identity.js';
import { type ChapKeys, readKeys } from '../auth/key.js';
import { checkNqn, machineNqn, readSetting } from '../connect.js';
import type { Remote } from '../url.js';

/** Who connects, to what, and how. */
export interface Route {
  readonly remote: Remote;
  readonly nqn: string;
  readonly hostNqn: string;
  /** It stays the same across reconnections, so that a target can tell whose old commands still run. */
  readonly hostId: Buffer;
  /** Undefined if the host cannot authenticate. */
  readonly keys: ChapKeys | undefined;
}

const HOST_NQN_FILE = '/etc/nvme/hostnqn';

export function routeTo(remote: Remote, nqn: string): Route {
  const hostNqn = remote.hostNqn ?? checkNqn(readSetting(HOST_NQN_FILE) ?? machineNqn('host'), HOST_NQN_FILE);
  return { remote, nqn, hostNqn, hostId: randomBytes(UUID_BYTES), keys: readKeys(remote) };
}
