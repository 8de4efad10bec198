import { errorOf } from '../base/errors.js';
import { AdminOp, ALL_NAMESPACES, type Command, type Completion } from './command.js';
import { isTransient, MAX_STATUS_RETRIES, retryPauseMs } from './retry.js';
import { describeStatus } from './status.js';
import { pause, type Steps } from './steps.js';

/** A controller's admin queue, however it is reached. */
export interface Admin {
  /** How messages name the controller. */
  readonly name: string;
  /** Sends or fills `data`, as the opcode says. It throws only if the command got no answer. */
  run(command: Command, data?: Uint8Array): Steps<Completion>;
}

/**
 * Runs a command, and runs it again while its status is transient. It throws if that lasts, and otherwise returns the
 * completion, which may be a refusal. `action` ends "could not …".
 */
export function* runPatiently(admin: Admin, action: string, command: Command, data?: Uint8Array): Steps<Completion> {
  for (let retries = 0; ; retries++) {
    const completion = yield* admin.run(command, data);
    const { status } = completion;
    if (!isTransient(status)) return completion;
    if (retries === MAX_STATUS_RETRIES) {
      throw errorOf(describeStatus(status), `${admin.name} could not ${action} in ${retries + 1} tries`);
    }
    yield* pause(retryPauseMs(status, retries));
  }
}

/** As `runPatiently`, for a command that must succeed. It returns the command's result. */
export function* runOrThrow(admin: Admin, action: string, command: Command, data?: Uint8Array): Steps<number> {
  const { status, result } = yield* runPatiently(admin, action, command, data);
  if (status === 0) return result;
  throw errorOf(describeStatus(status), `${admin.name} could not ${action}`);
}

export const LogPage = { errors: 0x01, health: 0x02, firmware: 0x03, discovery: 0x70 } as const;

// Without it, a read would clear an event that the kernel or a monitor has yet to see.
const RETAIN_EVENT = 1 << 15;

/** `lengthBytes` and `offset` are multiples of 4. */
export function* readLog(admin: Admin, page: number, lengthBytes: number, offset = 0): Steps<Buffer> {
  const data = Buffer.alloc(lengthBytes);
  const lastDword = lengthBytes / 4 - 1;
  const command = {
    opcode: AdminOp.getLogPage,
    namespaceId: page === LogPage.discovery ? 0 : ALL_NAMESPACES,
    dword10: page | RETAIN_EVENT | (lastDword << 16),
    dword11: lastDword >>> 16,
    dword12: offset,
  };
  yield* runOrThrow(admin, `read log page 0x${page.toString(16)}`, command, data);
  return data;
}
