import { isIP } from 'node:net';
import { explain } from '../../base/errors.js';
import { string } from '../../base/input/check.js';
import { LogPage, readLog } from '../../nvme/admin.js';
import { readText, readUint64 } from '../../nvme/bytes.js';
import { finish, type Steps } from '../../nvme/steps.js';
import {
  DISCOVERY_NQN,
  DISCOVERY_RECORD_BYTES,
  Discovered,
  DiscoveryEntry,
  DiscoveryHeader,
  DiscoveryText,
  NQN_FIELD_BYTES,
} from '../connect.js';
import { Fault, ProtocolError } from '../pdu.js';
import { type Endpoint, net, type Sockets } from '../sockets.js';
import { formatRemote, parseRemote, type Remote } from '../url.js';
import { firstOf, resolve, startController } from './association.js';
import { Channel } from './channel.js';
import { routeTo } from './route.js';

/** A subsystem that a discovery controller lists. */
export interface DiscoveredSubsystem {
  readonly nqn: string;
  readonly address: string;
  readonly port: number;
  /** What to give `open()` for its first namespace. */
  readonly target: string;
}

const MAX_ENTRIES = 1024;
const MAX_TRIES = 5;

function parseEntry(entry: Buffer, asked: Endpoint): DiscoveredSubsystem[] {
  if (entry[DiscoveryEntry.transport] !== Discovered.tcp || entry[DiscoveryEntry.kind] !== Discovered.storage)
    return [];
  const nqn = readText(entry, DiscoveryEntry.nqn, NQN_FIELD_BYTES);
  const listed = readText(entry, DiscoveryEntry.address, DiscoveryText.address);
  // A target that listens on every address may list just that.
  const address = isIP(listed) === 0 || /^[0.:]+$/.test(listed) ? asked.address : listed;
  const port = Number(readText(entry, DiscoveryEntry.port, DiscoveryText.port)) || asked.port;
  return [{ nqn, address, port, target: formatRemote({ address, port }, nqn) }];
}

function* readDirectory(admin: Channel, endpoint: Endpoint): Steps<DiscoveredSubsystem[]> {
  const record = (index: number) =>
    readLog(admin, LogPage.discovery, DISCOVERY_RECORD_BYTES, index * DISCOVERY_RECORD_BYTES);
  let header = yield* record(0);
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const count = readUint64(header, DiscoveryHeader.count);
    if (count > MAX_ENTRIES) {
      throw new ProtocolError(Fault.limit, `a discovery log of ${count} entries, past the limit of ${MAX_ENTRIES}`);
    }
    const found: DiscoveredSubsystem[] = [];
    for (let index = 1; index <= count; index++) found.push(...parseEntry(yield* record(index), endpoint));
    const generation = header.readBigUInt64LE(DiscoveryHeader.generation);
    header = yield* record(0);
    if (header.readBigUInt64LE(DiscoveryHeader.generation) === generation) return found;
  }
  throw new ProtocolError(Fault.sequence, `a discovery log that changed during each of ${MAX_TRIES} readings`);
}

function* ask(sockets: Sockets, endpoint: Endpoint, remote: Remote): Steps<DiscoveredSubsystem[]> {
  const admin = new Channel(sockets, endpoint, remote.keepAliveTimeoutNs);
  try {
    yield* startController(admin, routeTo(remote, DISCOVERY_NQN));
    return yield* readDirectory(admin, endpoint);
  } finally {
    admin.close();
  }
}

export async function listSubsystems(remote: Remote, endpoints: readonly Endpoint[]): Promise<DiscoveredSubsystem[]> {
  let sockets: Sockets | undefined;
  try {
    const opened = new (net().Sockets)();
    sockets = opened;
    return await finish(firstOf(endpoints, (endpoint) => ask(opened, endpoint, remote)));
  } catch (error) {
    throw explain(error, `cannot ask ${remote.host} for its subsystems`);
  } finally {
    sockets?.close();
  }
}

/** The public function in lib/index.ts states the contract. */
export async function discover(target: string): Promise<DiscoveredSubsystem[]> {
  const remote = parseRemote(string(target, 'the target of discover()'));
  return listSubsystems(remote, await resolve(remote));
}
