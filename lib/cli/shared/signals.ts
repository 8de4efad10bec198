import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** A terminal signals the whole process group, and npm passes the same signal on: that is still one Ctrl-C. */
const ECHO_MS = 1000;

/**
 * Runs a command that Ctrl-C ends in good order: it aborts `signal`, and the status becomes the shell's 128 plus the
 * signal's number. A second Ctrl-C exits at once.
 */
export async function interruptible(run: (signal: AbortSignal) => Promise<number>): Promise<number> {
  const controller = new AbortController();
  let first: { status: number; timeMs: number } | undefined;
  const onSignal = (name: NodeJS.Signals) => {
    first ??= { status: 128 + constants.signals[name], timeMs: performance.now() };
    if (performance.now() - first.timeMs > ECHO_MS) process.exit(first.status);
    controller.abort();
  };
  for (const name of SIGNALS) process.on(name, onSignal);
  try {
    const status = await run(controller.signal);
    return first?.status ?? status;
  } finally {
    for (const name of SIGNALS) process.off(name, onSignal);
  }
}
