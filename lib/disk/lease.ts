// Closes a disk that the program has dropped.
import { AsyncResource } from 'node:async_hooks';
import { messageOf } from '../base/errors.js';
import { afterDelay } from '../base/timers.js';

/** What is needed of a `DiskCore`. */
interface Leased {
  readonly info: { readonly target: string };
  close(): Promise<void>;
}

/**
 * A disk is handed to the collector's registry only once it has been open this long. Whatever is registered survives
 * until a full collection, which would be a tenth of the cost of a disk that is open for one request.
 */
const WATCH_AFTER_MS = 20;

const unclosed = new FinalizationRegistry<Leased>((core) => {
  const warn = (outcome: string) => {
    const text = `${core.info.target} was garbage collected while open, and ${outcome}; call close(), or use autoClose`;
    process.emitWarning(text, { code: 'QPAIR_UNCLOSED' });
  };
  core.close().then(
    () => warn('has been closed'),
    (error: unknown) => warn(`closing it failed (${messageOf(error)})`),
  );
});

/** The leases that are not yet registered. There are never many, since a full list is registered at once. */
const recent: Lease<Leased>[] = [];
const MAX_RECENT = 64;
let isTimed = false;

function watchRecent(): void {
  for (const lease of recent.splice(0)) unclosed.register(lease, lease.core, lease.core);
}

/** The timer must not keep the `AsyncLocalStorage` store of the `open()` that started it. */
const watchSoon = AsyncResource.bind(() => {
  isTimed = true;
  afterDelay(() => {
    isTimed = false;
    watchRecent();
  }, WATCH_AFTER_MS).unref();
});

/** The core is closed, or is to stay open whatever becomes of its lease. */
export function stopWatching(core: Leased): void {
  const index = recent.findIndex((lease) => lease.core === core);
  if (index >= 0) recent.splice(index, 1);
  else unclosed.unregister(core);
}

/**
 * The reference through which a `Disk`, its `withAnnotation()` copies, its streams and its batch reach their
 * `DiskCore`. The core never refers back to it. So once the lease is garbage collected, the program can no longer reach
 * the disk, and the core is closed with a warning.
 */
export class Lease<Core extends Leased> {
  readonly core: Core;

  constructor(core: Core) {
    this.core = core;
    if (recent.push(this) === MAX_RECENT) watchRecent();
    else if (!isTimed) watchSoon();
  }
}
