import { addon } from '../../base/addon.js';
import { codeOf, explain } from '../../base/errors.js';
import type { Admin } from '../../nvme/admin.js';
import { AdminOp, type Command, type Completion, encodeCommand } from '../../nvme/command.js';
import { Cns } from '../../nvme/identify.js';
import { awaiting, type Steps } from '../../nvme/steps.js';

/** An answer has the status above bit 32, and the result below it. */
interface Ioctls {
  nvmeAdmin(fd: number, entry: Uint8Array): { data: ArrayBuffer; answer: Promise<number> };
  nvmeAdminSync(fd: number, entry: Uint8Array): number;
  nvmeNamespaceId(fd: number): number;
}

export const NEEDS_ROOT = 'run as root or with CAP_SYS_ADMIN (in Docker, --cap-add=SYS_ADMIN)';
const CURES = { EACCES: NEEDS_ROOT, EPERM: NEEDS_ROOT };

function toCompletion(answer: number): Completion {
  return { status: Math.floor(answer / 2 ** 32), result: answer % 2 ** 32 };
}

/** A controller's admin queue, through any node that the kernel's driver made for it. The caller owns `fd`. */
export class KernelAdmin implements Admin {
  readonly name: string;
  readonly #fd: number;

  constructor(name: string, fd: number) {
    this.name = name;
    this.#fd = fd;
  }

  *run(command: Command, data?: Uint8Array): Steps<Completion> {
    try {
      const running = addon<Ioctls>().nvmeAdmin(this.#fd, encodeCommand(command, 0));
      const answer = yield* awaiting(running.answer);
      data?.set(new Uint8Array(running.data, 0, data.length));
      return toCompletion(answer);
    } catch (error) {
      throw explain(error, `cannot send an admin command to ${this.name}`, CURES);
    }
  }

  /** Whether the kernel takes any command from this process. It is asked, since a capability may be a namespace's own. */
  *isPrivileged(): Steps<boolean> {
    try {
      yield* this.run({ opcode: AdminOp.identify, dword10: Cns.activeNamespaces });
      return true;
    } catch (error) {
      if (codeOf(error) !== 'EACCES') throw error;
      return false;
    }
  }

  /** For a command without data, when the process is exiting and the event loop will not turn again. */
  runSync(command: Command): Completion {
    return toCompletion(addon<Ioctls>().nvmeAdminSync(this.#fd, encodeCommand(command, 0)));
  }

  /** Asks the kernel for the namespace id (NSID) of the open node, since the number in the node's name may differ. */
  namespaceId(): number {
    return addon<Ioctls>().nvmeNamespaceId(this.#fd);
  }
}
