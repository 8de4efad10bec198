// The errors of `qpair/fs`. Programs match on their fields and even their messages, so they are worded as Node's are.
import { getSystemErrorMap } from 'node:util';

let systemErrors: Map<number, [string, string]> | undefined;

/** `result` is minus an errno. */
export function systemError(result: number, syscall: string, path?: string): Error {
  systemErrors ??= getSystemErrorMap();
  const unknown = `Unknown system error ${result}`;
  const [code, text] = systemErrors.get(result) ?? [unknown, unknown];
  const error = new Error(`${code}: ${text}, ${syscall}${path === undefined ? '' : ` '${path}'`}`);
  return Object.assign(error, { errno: result, code, syscall }, path === undefined ? {} : { path });
}

export function closedError(syscall: string): Error {
  return Object.assign(new Error('file closed'), { code: 'EBADF', syscall });
}

export function stateError(state: 'closed' | 'closing' | 'locked'): Error {
  return Object.assign(new Error(`Invalid state: The FileHandle is ${state}`), { code: 'ERR_INVALID_STATE' });
}

export function detachedError(): Error {
  const text = 'Invalid state: A buffer was detached or shrunk before it was written; await the write first';
  return Object.assign(new TypeError(text), { code: 'ERR_INVALID_STATE' });
}

export function tooLargeError(sizeBytes: number): Error {
  const error = new RangeError(`File size (${sizeBytes}) is greater than 2 GiB`);
  return Object.assign(error, { code: 'ERR_FS_FILE_TOO_LARGE' });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (!signal?.aborted) return;
  const error = new Error('The operation was aborted', { cause: signal.reason });
  throw Object.assign(error, { code: 'ABORT_ERR', name: 'AbortError' });
}
