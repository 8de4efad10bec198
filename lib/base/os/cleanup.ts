import { messageOf } from '../errors.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

const pending = new Set<() => void>();

function runPending(): void {
  for (const cleanup of [...pending].reverse()) {
    cancel(cleanup);
    try {
      cleanup();
    } catch (error) {
      process.stderr.write(`qpair: ${messageOf(error)}\n`);
    }
  }
}

function onSignal(signal: NodeJS.Signals): void {
  // A program that listens for the signal decides for itself whether to exit.
  if (process.listenerCount(signal) > 1) return;
  runPending();
  process.kill(process.pid, signal);
}

function cancel(cleanup: () => void): void {
  if (!pending.delete(cleanup) || pending.size > 0) return;
  process.off('exit', runPending);
  for (const signal of SIGNALS) process.off(signal, onSignal);
}

/** Runs `cleanup` if the process exits, or is about to die of a signal, before the returned function is called. */
export function onExit(cleanup: () => void): () => void {
  if (pending.size === 0) {
    process.on('exit', runPending);
    // First in line, so that a listener added with `once` is still there to be counted.
    for (const signal of SIGNALS) process.prependListener(signal, onSignal);
  }
  pending.add(cleanup);
  return () => cancel(cleanup);
}
