// Which failed commands are sent again, and when.
import { DO_NOT_RETRY, Status, statusCode } from './status.js';

/** As Linux's `nvme_core.max_retries`. */
export const MAX_STATUS_RETRIES = 5;
/** A drive can ask for almost two hours, and a request that waits holds up `close()`. */
const MAX_ASKED_DELAY_MS = 30_000;
/** The first pause, which doubles at each retry. A drive that is not ready would only use up quicker retries. */
const FIRST_PAUSE_MS = 1;
const FIRST_NOT_READY_PAUSE_MS = 50;
const CRD_SHIFT = 11;
const PATH_TYPE = 3;

const NOT_READY: readonly number[] = [
  Status.sanitizeInProgress,
  Status.mediaNotReady,
  Status.namespaceNotReady,
  Status.formatInProgress,
];
const BROKEN_OFF: readonly number[] = [
  Status.abortRequested,
  Status.abortedQueueDeleted,
  Status.interrupted,
  Status.transientTransportError,
];

/** Whether the drive says that the same command may succeed later. */
export function mayRetry(status: number): boolean {
  return (status & DO_NOT_RETRY) === 0;
}

/** Whether a command failed on its way to the namespace, and may get there later. */
export function isLostPath(status: number): boolean {
  return mayRetry(status) && statusCode(status) >> 8 === PATH_TYPE;
}

/** Whether a command may be retried, and was only put off or broken off, so that nothing has gone wrong in the drive. */
export function isTransient(status: number): boolean {
  const code = statusCode(status);
  return isLostPath(status) || (mayRetry(status) && (NOT_READY.includes(code) || BROKEN_OFF.includes(code)));
}

/** How long to wait after `retries` earlier ones. `askedMs` is the controller's `retryDelaysMs`, where that is known. */
export function retryPauseMs(status: number, retries: number, askedMs: readonly number[] = []): number {
  const delayMs = askedMs[((status >> CRD_SHIFT) & 3) - 1] ?? 0;
  if (delayMs > 0) return Math.min(delayMs, MAX_ASKED_DELAY_MS);
  return (NOT_READY.includes(statusCode(status)) ? FIRST_NOT_READY_PAUSE_MS : FIRST_PAUSE_MS) * 2 ** retries;
}
