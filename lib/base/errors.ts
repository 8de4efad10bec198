import { constants } from 'node:os';
import { getSystemErrorMap, inspect, types } from 'node:util';
import type { Finding } from './finding.js';
import { inContext, sentenceOf } from './finding.js';

/** An error as plain data, which can cross to another thread. */
export interface Failure extends Finding {
  readonly code: string;
  readonly syscall?: string | undefined;
  readonly path?: string | undefined;
}

/** A DH-HMAC-CHAP key, perhaps percent-encoded. A user may paste one anywhere, and errors quote what users typed. */
const SECRET = /DHHC-1(?::|%3A)[\w+/=:%]+/gi;

function withoutSecrets(text: string): string {
  return typeof text === 'string' ? text.replace(SECRET, '[a key]') : text;
}

/** Every error that qpair throws or rejects with. Its message is its `reason`, and then its `cure`. */
export class QpairError extends Error {
  override readonly name = 'QpairError';
  /** The errno's name where the kernel gave one, else `ERR_QPAIR_*`. */
  readonly code: string;
  /** What went wrong, in words. As on any error, `cause` is the error that lay behind it. */
  readonly reason: string;
  /** What to do about it. It is null if there is nothing to do. */
  readonly cure: string | null;
  /** Where `code` is an errno's name, these three are as on the errors of `node:fs`, whose `errno` is negative. */
  declare readonly errno?: number;
  declare readonly syscall?: string;
  declare readonly path?: string;

  constructor(code: string, message: string, options?: ErrorOptions);
  /** @internal */
  constructor(code: string, reason: string, options: ErrorOptions & Partial<Omit<Failure, 'code' | 'cause'>>);
  constructor(code: string, reason: string, options?: ErrorOptions & Partial<Omit<Failure, 'code' | 'cause'>>) {
    const { cure = null, syscall, path } = options ?? {};
    super(withoutSecrets(sentenceOf({ cause: reason, cure })), options);
    this.code = code;
    this.reason = withoutSecrets(reason);
    this.cure = cure && withoutSecrets(cure);
    const errno = errnoOf(code);
    if (errno === undefined) return;
    this.errno = -errno;
    if (syscall !== undefined) this.syscall = syscall;
    if (path !== undefined) this.path = withoutSecrets(path);
  }
}

/** The code of a wrong argument or option. */
export const INVALID = 'ERR_QPAIR_INVALID';

/** The code for something that was asked for by name, and that this kernel, device or user cannot have. */
export const UNSUPPORTED = 'ERR_QPAIR_UNSUPPORTED';

/** What to do when the process is out of descriptors. */
export const DESCRIPTORS_CURE = 'raise the limit on open files ("ulimit -n")';

export function invalid(reason: string, cure: string | null): QpairError {
  return new QpairError(INVALID, reason, { cure });
}

export function unsupported(reason: string, cure: string | null, options?: ErrorOptions): QpairError {
  return new QpairError(UNSUPPORTED, reason, { ...options, cure });
}

/** Whether the caller is at fault, by a wrong argument or by a path that names no file. A command then exits with 2. */
export function isWrongCall({ code, syscall = '' }: QpairError): boolean {
  return code === INVALID || (['ENOENT', 'ENOTDIR', 'EISDIR'].includes(code) && ['open', 'stat'].includes(syscall));
}

/** The error for a failure. `context` says what could not be done, and goes before its cause. */
export function errorOf(failure: Failure, context?: string, options?: ErrorOptions): QpairError {
  const { code, cause, cure, syscall, path } = context === undefined ? failure : inContext(context, failure);
  return new QpairError(code, cause, { ...options, cure, syscall, path });
}

/** Under Jest, the errors of Node and of the add-on come from another realm, so `instanceof` alone misses them. */
function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** The fields of an error from qpair, from Node or from the add-on. */
export function failureOf(error: unknown): Failure {
  const { syscall, path }: NodeJS.ErrnoException = isError(error) ? error : new Error();
  const code = codeOf(error) ?? 'ERR_QPAIR_INTERNAL';
  if (error instanceof QpairError) return { code, cause: error.reason, cure: error.cure, syscall, path };
  // Node's message repeats the code, the system call and the path around the words that matter.
  return { code, cause: messageOf(error).replace(/^E[A-Z]+: ([^,]+), .*/s, '$1'), cure: null, syscall, path };
}

/**
 * Sets `syscall` and `path` on an error that has an errno, to what `node:fs` would report for the same step, such as
 * `open`. Any other error is returned unchanged.
 */
export function fromSyscall<T>(error: T, syscall: string, path?: string): T {
  if (!(error instanceof QpairError) || error.errno === undefined) return error;
  return Object.assign(error, { syscall }, path === undefined ? {} : { path });
}

/** A user's value as a message shows it: quoted, on one line and bounded. */
export function show(value: unknown): string {
  return inspect(value, { depth: 0, breakLength: Infinity, maxStringLength: 200, maxArrayLength: 4 });
}

/** The positive number of an errno's name; undefined for any other code. */
export function errnoOf(code: string): number | undefined {
  return Object.hasOwn(constants.errno, code) ? constants.errno[code as keyof typeof constants.errno] : undefined;
}

export function errnoName(errno: number): string {
  if (errno === constants.errno.EOPNOTSUPP) return 'EOPNOTSUPP';
  return Object.entries(constants.errno).find(([, value]) => value === errno)?.[0] ?? `ERRNO_${errno}`;
}

export function errnoText(errno: number): string {
  return getSystemErrorMap().get(-errno)?.[1] ?? errnoName(errno);
}

/** The code of an error from Node, from the add-on or from qpair; undefined if it has none. */
export function codeOf(error: unknown): string | undefined {
  if (typeof error !== 'object' || error === null) return undefined;
  if (error instanceof QpairError) return error.code;
  if ('errno' in error && typeof error.errno === 'number' && error.errno !== 0) return errnoName(Math.abs(error.errno));
  return 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return isError(error) ? error.message : String(error);
}

/** Gives an error from the add-on the words that `node:fs` has for its errno. Any other error is returned unchanged. */
export function inNodesWords(error: unknown): unknown {
  if (!(isError(error) && 'errno' in error && typeof error.errno === 'number' && error.errno > 0)) return error;
  return Object.assign(error, { message: errnoText(error.errno) });
}

/**
 * Turns an error from Node or the add-on into ours. `action` says what could not be done, and `cures` has the cure for
 * each code. An error that is already ours passes through.
 */
export function explain(error: unknown, action: string, cures: Readonly<Record<string, string>> = {}): QpairError {
  if (error instanceof QpairError) return error;
  const failure = failureOf(error);
  return errorOf({ ...failure, cure: cures[failure.code] ?? null }, action, { cause: error });
}
