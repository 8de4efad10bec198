import { lookup } from 'node:dns/promises';
import { BlockList } from 'node:net';
import { invalid, QpairError, show } from '../../base/errors.js';
import { boolean, type Check, checkOptions, integer, string } from '../../base/input/check.js';
import { type ChapKeys, checkKeyPath, type KeyPaths, readKeys } from '../auth/key.js';
import { type Batching, type BatchingOption, checkBatching } from '../batching.js';
import { checkNqn, DEFAULT_PORT, DISCOVERY_NQN } from '../connect.js';
import { MAX_BLOCK_BYTES, MIN_BLOCK_BYTES } from './limits.js';

export interface ServeOptions {
  /** Where to listen. Default `127.0.0.1`. Any address but loopback needs `secretFile`, `allowHosts` or `allowAnyHost`. */
  address?: string | undefined;
  /** Default 4420. 0 takes a free port. */
  port?: number | undefined;
  /** The subsystem's name. By default it is made from this machine's id, the port and the disk's target. */
  nqn?: string | undefined;
  /** The namespace's UUID. By default it is made from the NQN and the identity of the drive or file, not its path. */
  uuid?: string | undefined;
  /** The namespace's block size: a power of two up to 65,536, and no less than the disk's, which is the default. */
  blockSize?: number | undefined;
  /** Lets hosts write and trim. The disk must be open for writing. Default false. */
  write?: boolean | undefined;
  /** The NQNs of the hosts that may connect. A host states its own, so this is not authentication. */
  allowHosts?: readonly string[] | undefined;
  allowAnyHost?: boolean | undefined;
  /** A file with the DH-HMAC-CHAP key that every host must prove that it has. Nothing is encrypted. */
  secretFile?: string | undefined;
  /** A file with the key by which the target proves itself to a host that asks. It needs `secretFile`. */
  controllerSecretFile?: string | undefined;
  /** Default `'pinof'`. */
  batching?: BatchingOption | undefined;
  /** Default 256. A host takes one connection, and one more for each of its I/O queues. */
  maxConnections?: number | undefined;
  /** How long a peer may stall in a handshake, a PDU or a transfer, or idle without keep-alive. Default 30,000. */
  idleTimeoutMs?: number | undefined;
  /** Told why each connection was refused or dropped, and if the default UUID may not last. */
  onWarning?: ((message: string) => void) | undefined;
}

export interface ServeSettings {
  /** Numeric. */
  readonly address: string;
  readonly port: number;
  readonly nqn: string | undefined;
  readonly uuid: Buffer | undefined;
  readonly blockSize: number | undefined;
  readonly write: boolean;
  /** Undefined to allow any. */
  readonly allowHosts: readonly string[] | undefined;
  readonly allowAnyHost: boolean;
  /** Undefined if hosts need not authenticate. */
  readonly keys: ChapKeys | undefined;
  readonly batching: Batching;
  readonly maxConnections: number;
  readonly idleTimeoutMs: number;
  readonly onWarning: (message: string) => void;
}

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;

export const checkPort = integer(0, 0xffff);
export const checkMaxConnections = integer(2, 16_384);
export const checkIdleTimeoutMs = integer(100, 86_400_000);

export const checkBlockSize: Check<number> = (value, what) => {
  const inRange = typeof value === 'number' && value >= MIN_BLOCK_BYTES && value <= MAX_BLOCK_BYTES;
  if (inRange && 2 ** Math.round(Math.log2(value)) === value) return value;
  throw invalid(`${what} is ${show(value)}`, `give a power of two from ${MIN_BLOCK_BYTES} to ${MAX_BLOCK_BYTES}`);
};

/** It may start with `uuid.`, as it does in a host's error and in Linux's `wwid`. */
export const checkUuid: Check<string> = (value, what) => {
  const uuid = typeof value === 'string' ? value.replace(/^uuid\./, '') : '';
  if (UUID.test(uuid) && /[^0-]/.test(uuid)) return uuid;
  throw invalid(`${what} is ${show(value)}`, 'give a UUID that is not all zeros, in the form that uuidgen prints');
};

const checkHosts: Check<string[]> = (value, what) => {
  if (!Array.isArray(value) || value.length === 0) {
    throw invalid(`${what} is ${show(value)}`, 'give an array of one or more host NQNs');
  }
  return Array.from(value, (nqn) => checkNqn(nqn, `a host in ${what}`));
};

const checkListener: Check<ServeSettings['onWarning']> = (value, what) => {
  if (typeof value !== 'function') throw invalid(`${what} is ${show(value)}`, 'give a function');
  return (message) => value(message);
};

async function findAddress(name: string): Promise<{ address: string; loopback: boolean }> {
  const { address, family } = await lookup(name.replace(/^\[(.+)\]$/, '$1')).catch((cause: unknown) => {
    const cure = "give one of this machine's, such as 127.0.0.1";
    throw new QpairError('ENOTFOUND', `cannot find the address ${show(name)} to listen on`, { cure, cause });
  });
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return { address, loopback: loopback.check(address, family === 6 ? 'ipv6' : 'ipv4') };
}

/** Checks the options and fills in the defaults. It opens no socket. */
export async function checkServeOptions(options: unknown): Promise<ServeSettings> {
  const { secretFile, controllerSecretFile, ...given } = checkOptions<Omit<ServeSettings, 'keys'> & KeyPaths>(
    'serve()',
    options,
    {
      address: string,
      port: checkPort,
      nqn: checkNqn,
      uuid: (value, what) => Buffer.from(checkUuid(value, what).replaceAll('-', ''), 'hex'),
      blockSize: checkBlockSize,
      write: boolean,
      allowHosts: checkHosts,
      allowAnyHost: boolean,
      secretFile: checkKeyPath,
      controllerSecretFile: checkKeyPath,
      batching: checkBatching,
      maxConnections: checkMaxConnections,
      idleTimeoutMs: checkIdleTimeoutMs,
      onWarning: checkListener,
    },
  );
  if (given.nqn === DISCOVERY_NQN)
    throw invalid(`the NQN ${DISCOVERY_NQN} is reserved for discovery`, 'choose another');
  if (given.allowAnyHost && given.allowHosts !== undefined) {
    throw invalid('both a list of allowed hosts and any host are allowed', 'give only one of the two');
  }
  const keys = readKeys({ secretFile, controllerSecretFile });
  const { address, loopback } = await findAddress(given.address ?? '127.0.0.1');
  if (!loopback && keys === undefined && !given.allowAnyHost && given.allowHosts === undefined) {
    throw invalid(
      `${show(given.address)} is not loopback, so other machines could reach the disk`,
      'require a key with --secret-file=FILE (secretFile), list the hosts that may connect with --allow-host=NQN ' +
        '(allowHosts), or let all in with --allow-any-host (allowAnyHost)',
    );
  }
  return {
    port: DEFAULT_PORT,
    nqn: undefined,
    uuid: undefined,
    blockSize: undefined,
    write: false,
    allowHosts: undefined,
    allowAnyHost: false,
    batching: checkBatching('pinof', 'batching'),
    maxConnections: 256,
    idleTimeoutMs: 30_000,
    onWarning: () => {},
    ...given,
    address,
    keys,
  };
}
