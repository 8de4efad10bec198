import { QpairError } from '../../../base/errors.js';
import { uptimeMs } from '../../../base/timers.js';
import { Csts, Register, type Registers } from '../../../nvme/controller.js';
import type { Steps } from '../../../nvme/steps.js';
import { Loss } from '../failures.js';
import type { VfioSession } from '../native.js';

/** How long the registers may read as all ones before the controller counts as removed. */
export const MAX_SILENCE_MS = 2000;

/**
 * A controller's registers on PCIe. A device that does not answer reads as all ones and drops what is written. A
 * removed one does so for good, but a healthy one may for a while after a reset or a change of CC. So each access first
 * waits for an answer, and gives the controller up if none comes.
 */
export class PcieRegisters implements Registers {
  readonly name: string;
  readonly #session: VfioSession;

  constructor(name: string, session: VfioSession) {
    this.name = name;
    this.#session = session;
  }

  *read32(offset: number): Steps<number> {
    const session = this.#session;
    for (const deadlineMs = uptimeMs() + MAX_SILENCE_MS; ; yield) {
      const late = uptimeMs() > deadlineMs;
      const value = session.read32(offset);
      if (value !== Csts.gone) return value;
      if (session.recalled() || session.failure() === Loss.removed) throw this.#giveUp('no longer answers');
      if (late) throw this.#giveUp(`has not answered for ${MAX_SILENCE_MS} ms (its registers read as all ones)`);
    }
  }

  *read64(offset: number): Steps<bigint> {
    return BigInt(yield* this.read32(offset)) | (BigInt(yield* this.read32(offset + 4)) << 32n);
  }

  *write32(offset: number, value: number): Steps<void> {
    yield* this.read32(Register.csts);
    this.#session.write32(offset, value >>> 0);
  }

  #giveUp(what: string): QpairError {
    this.#session.abandon(Loss.removed);
    return new QpairError('ERR_QPAIR_NVME_REMOVED', `${this.name} ${what}`, {
      cure: 'it was removed or has lost power, so look for it with "lspci" and check the kernel log',
    });
  }
}
