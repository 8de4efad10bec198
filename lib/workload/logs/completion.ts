/** fio's logs number the directions: 0 is read, 1 is write and 2 is trim. */
export const LOG_DIRECTIONS = 3;

/** A request that has succeeded. One object serves for them all, so a log must not keep it. */
export class LoggedRequest {
  direction = 0;
  bytes = 0;
  position = 0;
  /** These three count from the end of the ramp. If submission is not timed, the first two are the same. */
  issuedNs = 0;
  submittedNs = 0;
  completedNs = 0;
}

/** A log of completed requests. Its lines' times are `originMs` plus the time since the end of the ramp. */
export interface CompletionLog {
  originMs: number;
  record(request: LoggedRequest): void;
  close(elapsedNs: number): void;
}
