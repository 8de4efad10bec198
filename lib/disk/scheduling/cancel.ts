import { QpairError } from '../../base/errors.js';
import { afterDelay } from '../../base/timers.js';
import type { RequestOptions } from '../types.js';

/** One listener serves all the requests on a signal: Node warns past ten, and scans them all to add one. */
const watchers = new WeakMap<AbortSignal, Set<() => void>>();

function onSignal(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher();
}

/** Returns a function that ends the watch. Node never frees a composite signal while it has a listener. */
function watchSignal(signal: AbortSignal, watcher: () => void): () => void {
  const all = watchers.get(signal) ?? new Set();
  if (all.size === 0) {
    watchers.set(signal, all);
    signal.addEventListener('abort', onSignal);
  }
  all.add(watcher);
  return () => {
    if (all.delete(watcher) && all.size === 0) signal.removeEventListener('abort', onSignal);
  };
}

export function abortError(what: string, signal: AbortSignal): QpairError {
  return new QpairError('ERR_QPAIR_ABORTED', `${what} was aborted by its signal`, { cause: signal.reason });
}

/** Calls `cancel` when the signal fires or the deadline passes. Returns a function that ends the watch. */
export function watch(
  { signal, timeoutMs }: RequestOptions,
  describe: () => string,
  cancel: (error: QpairError) => void,
): () => void {
  const onAbort = () => signal && cancel(abortError(describe(), signal));
  const onTimeout = () => {
    const cure = 'allow longer, lighten the load, or check the device';
    cancel(new QpairError('ERR_QPAIR_TIMEOUT', `${describe()} took over its timeoutMs of ${timeoutMs}`, { cure }));
  };
  const unwatch = signal && watchSignal(signal, onAbort);
  const timer = timeoutMs === undefined ? undefined : afterDelay(onTimeout, timeoutMs);
  return () => {
    unwatch?.();
    timer?.close();
  };
}
