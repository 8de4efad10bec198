import { constants } from 'node:os';
import { system } from '../../base/system.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** A terminal signals the whole process group, and npm passes the same signal on: that is still one Ctrl-C. */
const ECHO_MS = 1000;

let hasBlockedThread = false;

/** Says that a thread is blocked for good, so that the command must not wait for it when it ends. */
export function noteBlockedThread(): void {
  hasBlockedThread = true;
}

/** Runs the handlers of `exit`, which undo what the command has set up, and then ends even threads that are blocked. */
function exitAtOnce(status: number): never {
  process.emit('exit', status);
  return system().exitNow(status);
}

/**
 * Runs a command that Ctrl-C ends in good order: it aborts `signal`, and the status becomes the shell's 128 plus the
 * signal's number. A second Ctrl-C exits at once.
 */
export async function interruptible(run: (signal: AbortSignal) => Promise<number>): Promise<number> {
  const controller = new AbortController();
  let first: { status: number; timeMs: number } | undefined;
  const onSignal = (name: NodeJS.Signals) => {
    first ??= { status: 128 + constants.signals[name], timeMs: performance.now() };
    if (performance.now() - first.timeMs > ECHO_MS) exitAtOnce(first.status);
    controller.abort();
  };
  for (const name of SIGNALS) process.on(name, onSignal);
  try {
    const status = await run(controller.signal);
    return first?.status ?? status;
  } finally {
    // The error, if there is one, is printed first.
    if (hasBlockedThread) setImmediate(exitAtOnce, first?.status ?? 1);
    for (const name of SIGNALS) process.off(name, onSignal);
  }
}
