import { invalid, show } from '../../base/errors.js';
import { formatUuid } from '../../nvme/namespace-identity.js';
import type { SendStats } from '../link.js';
import { formatRemote } from '../url.js';
import { checkServeOptions, type ServeOptions } from './options.js';
import { Reactor } from './reactor.js';
import { type ServedDisk, ServedNamespace } from './store.js';

export interface ServerInfo {
  /** What a host gives `open()`. */
  readonly target: string;
  readonly address: string;
  readonly port: number;
  readonly nqn: string;
  /** The namespace's UUID, by which hosts know the drive again after a restart. */
  readonly uuid: string;
  /** The bytes exported: the disk's whole blocks. */
  readonly size: number;
  readonly blockSize: number;
}

export interface ServerStats extends SendStats {
  /** Open now. */
  connections: number;
  /** Connections refused or dropped so far. `onWarning` is told why. */
  warnings: number;
}

/** An NVMe/TCP target. It runs in the event loop, and keeps the process alive until it is closed. */
export interface Server extends AsyncDisposable {
  readonly info: ServerInfo;
  stats(): ServerStats;
  /** Stops taking commands, answers those already taken, and flushes the disk, which stays open. */
  close(): Promise<void>;
}

const DISK_METHODS = ['allocate', 'release', 'read', 'write', 'flush', 'trim', 'ready'] as const;

/** The public function in lib/index.ts states the contract. */
export async function serve(disk: ServedDisk, options?: ServeOptions): Promise<Server> {
  if (DISK_METHODS.some((name) => typeof disk?.[name] !== 'function')) {
    throw invalid(`the disk of serve() is ${show(disk)}`, 'give what "await open(target)" returns');
  }
  const settings = await checkServeOptions(options);
  // Writes nothing, but a disk that is closed or not open for writing says so now, and not to each host.
  await (settings.write ? disk.write(new Uint8Array(0), 0) : disk.read(new Uint8Array(0), 0));
  const store = new ServedNamespace(disk, settings.write, settings.blockSize);
  const { weakness } = store.identity;
  if (weakness !== undefined && settings.uuid === undefined) {
    settings.onWarning(`${weakness}; hosts refuse a namespace whose UUID changes, so give one with --uuid (uuid)`);
  }
  const reactor = new Reactor(store, settings);
  const { endpoint } = reactor;
  const { nqn } = reactor.subsystem;
  const { blocks, blockSize } = store;
  const uuid = formatUuid(reactor.subsystem.uuid);
  const info = { target: formatRemote(endpoint, nqn), ...endpoint, nqn, uuid, size: blocks * blockSize, blockSize };

  let closing: Promise<void> | undefined;
  const stop = async () => {
    await reactor.drain();
    store.close();
    if (store.writable) await disk.flush();
  };
  const close = () => {
    closing ??= stop();
    return closing;
  };
  return {
    info: Object.freeze(info),
    stats: () => ({ connections: reactor.connections.size, warnings: reactor.warnings, ...reactor.traffic.stats() }),
    close,
    [Symbol.asyncDispose]: close,
  };
}
