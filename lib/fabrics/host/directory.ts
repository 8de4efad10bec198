// Reads what discovery controllers list, and follows their referrals.
import { isIP } from 'node:net';
import type { QpairError } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { nowNs } from '../../base/system.js';
import { LogPage, readLog } from '../../nvme/admin.js';
import { readText, readUint64 } from '../../nvme/bytes.js';
import { Race, type Steps, settleAll } from '../../nvme/steps.js';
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
import { type Endpoint, formatEndpoint, type Sockets } from '../sockets.js';
import { withController } from './association.js';
import type { Channel } from './channel.js';
import { attemptError, isAmong, mostTelling, sideTimeoutNs } from './reach.js';
import type { Route } from './route.js';

export const DISCOVERY_PORT = 8009;
const MAX_ENTRIES = 1024;
const MAX_TRIES = 5;
/** The longest chain of referrals that is followed, and the most discovery controllers that are asked by referral. */
const MAX_REFERRAL_DEPTH = 3;
const MAX_REFERRALS = 32;
/** The kind of entry that names another discovery controller. */
const REFERRAL = 1;
/** A firewall that drops packets for port 8009 must not slow every `open()` by a whole timeout. */
const MIN_GRACE_NS = 300e6;
const GRACE_FACTOR = 4;
const ASK_IT = 'ask that discovery controller directly';

/** A port of a subsystem. */
export interface Listing extends Endpoint {
  readonly nqn: string;
}

interface LogEntry extends Listing {
  readonly isReferral: boolean;
}

export interface Directory {
  /** What each controller that answered lists, nearest first. */
  readonly logs: readonly { readonly from: Endpoint; readonly subsystems: readonly Listing[] }[];
  /** Every controller that was asked, whether or not it answered. */
  readonly asked: readonly Endpoint[];
  /** Each referral that was not followed. */
  readonly omissions: readonly Finding[];
}

function parseEntry(entry: Buffer, asked: Endpoint): LogEntry[] {
  const kind = entry[DiscoveryEntry.kind];
  if (entry[DiscoveryEntry.transport] !== Discovered.tcp || (kind !== Discovered.storage && kind !== REFERRAL))
    return [];
  const nqn = readText(entry, DiscoveryEntry.nqn, NQN_FIELD_BYTES);
  const listed = readText(entry, DiscoveryEntry.address, DiscoveryText.address);
  // A target that listens on every address may list just that.
  const address = isIP(listed) === 0 || /^[0.:]+$/.test(listed) ? asked.address : listed;
  const port = Number(readText(entry, DiscoveryEntry.port, DiscoveryText.port));
  const isPort = Number.isInteger(port) && port > 0 && port <= 0xffff;
  return [{ nqn, address, port: isPort ? port : asked.port, isReferral: kind === REFERRAL }];
}

function* readEntries(admin: Channel, endpoint: Endpoint): Steps<LogEntry[]> {
  const record = (index: number) =>
    readLog(admin, LogPage.discovery, DISCOVERY_RECORD_BYTES, index * DISCOVERY_RECORD_BYTES);
  let header = yield* record(0);
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const count = readUint64(header, DiscoveryHeader.count);
    if (count > MAX_ENTRIES) {
      throw new ProtocolError(Fault.limit, `a discovery log of ${count} entries, past the limit of ${MAX_ENTRIES}`);
    }
    const found: LogEntry[] = [];
    for (let index = 1; index <= count; index++) found.push(...parseEntry(yield* record(index), endpoint));
    const generation = header.readBigUInt64LE(DiscoveryHeader.generation);
    header = yield* record(0);
    if (header.readBigUInt64LE(DiscoveryHeader.generation) === generation) return found;
  }
  throw new ProtocolError(Fault.sequence, `a discovery log that changed during each of ${MAX_TRIES} readings`);
}

function ask(sockets: Sockets, route: Route, place: Listing, timeoutNs: number): Steps<LogEntry[]> {
  const nqn = place.nqn || DISCOVERY_NQN;
  return withController(sockets, place, { ...route, nqn }, timeoutNs, (admin) => readEntries(admin, place));
}

type LogAnswer = readonly [from: Endpoint, entries: readonly LogEntry[]];

/** Asks all at once. After the first answer, the others have a few times as long as it took. It throws if none answers. */
function* askRoots(sockets: Sockets, route: Route, roots: readonly Endpoint[], timeoutNs: number): Steps<LogAnswer[]> {
  const race = new Race<LogEntry[]>();
  const answers: LogAnswer[] = [];
  const errors: QpairError[] = [];
  const startNs = nowNs();
  for (const root of roots) race.add(ask(sockets, route, { ...root, nqn: DISCOVERY_NQN }, timeoutNs));
  try {
    for (let endNs = Infinity; ; yield) {
      for (const [index, outcome] of race.advance()) {
        if (outcome.status === 'rejected') errors[index] = attemptError(roots[index], outcome.reason);
        else answers[index] = [roots[index], outcome.value];
      }
      if (answers.length > 0)
        endNs = Math.min(endNs, nowNs() + Math.max(MIN_GRACE_NS, GRACE_FACTOR * (nowNs() - startNs)));
      if (race.size === 0 || nowNs() > endNs) break;
    }
  } finally {
    race.abandon();
  }
  if (answers.length === 0) throw mostTelling(errors);
  return answers.filter(Boolean);
}

/** Whether a controller lists an address on its own loopback, which from this machine leads somewhere else. */
function isForeignLoopback(listed: Endpoint, from: Endpoint): boolean {
  const isLoopback = ({ address }: Endpoint) => /^(::ffff:)?127\.|^::1$/i.test(address);
  return isLoopback(listed) && !isLoopback(from);
}

/** Asks the discovery controllers at `roots`, and those that they refer to. It throws only if no root answers. */
export function* readDirectory(
  sockets: Sockets,
  route: Route,
  roots: readonly Endpoint[],
  timeoutNs: number,
): Steps<Directory> {
  const logs: Directory['logs'][number][] = [];
  const omissions: Finding[] = [];
  const seen = [...roots];
  const asked = [...roots];
  const omit = (place: Endpoint, why: string, cure: string | null) =>
    omissions.push({ cause: `the referral to ${formatEndpoint(place)} was not followed: ${why}`, cure });
  let answers = yield* askRoots(sockets, route, roots, timeoutNs);
  for (let depth = 1; answers.length > 0; depth++) {
    const next: Listing[] = [];
    for (const [from, entries] of answers) {
      logs.push({ from, subsystems: entries.filter(({ isReferral }) => !isReferral) });
      for (const entry of entries) {
        if (!entry.isReferral || isAmong(seen, entry) || isForeignLoopback(entry, from)) continue;
        seen.push(entry);
        if (depth > MAX_REFERRAL_DEPTH) omit(entry, `the limit is a chain of ${MAX_REFERRAL_DEPTH} referrals`, ASK_IT);
        else if (seen.length > roots.length + MAX_REFERRALS)
          omit(entry, `the limit is ${MAX_REFERRALS} in all`, ASK_IT);
        else next.push(entry);
      }
    }
    asked.push(...next.map(({ address, port }) => ({ address, port })));
    const outcomes = yield* settleAll(next.map((place) => ask(sockets, route, place, sideTimeoutNs(route.remote))));
    answers = outcomes.flatMap((outcome, index): LogAnswer[] => {
      if (outcome.status === 'fulfilled') return [[next[index], outcome.value]];
      const { reason, cure } = attemptError(next[index], outcome.reason);
      omit(next[index], reason, cure);
      return [];
    });
  }
  return { logs, asked, omissions };
}

/** Each port of each subsystem once, nearest first. */
export function listingsOf({ logs }: Directory): Listing[] {
  const listings = logs.flatMap(({ subsystems }) =>
    subsystems.map(({ nqn, address, port }) => ({ nqn, address, port })),
  );
  return [...new Map(listings.map((listing) => [`${formatEndpoint(listing)} ${listing.nqn}`, listing])).values()];
}

/** The ports at which this machine may reach one subsystem. */
export function portsOf({ logs }: Directory, nqn: string): Endpoint[] {
  return logs.flatMap(({ from, subsystems }) =>
    subsystems
      .filter((listing) => listing.nqn === nqn && !isForeignLoopback(listing, from))
      .map(({ address, port }) => ({ address, port })),
  );
}
