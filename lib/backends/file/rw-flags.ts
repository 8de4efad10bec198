import { existsSync } from 'node:fs';
import { invalid } from '../../base/errors.js';
import { type Check, checkOptions, integer } from '../../base/input/check.js';
import { Mark } from '../../base/request.js';

/** The values of `RWF_URGENT` and `RWF_BARRIER` in a kernel that has calibrated interrupts. */
export interface RwFlagBits {
  urgent: number;
  barrier: number;
}

/**
 * The flags' values in the patched kernel of the calibrated interrupts paper (Tai et al., OSDI 2021). Mainline Linux
 * has since given these bits to `RWF_NOAPPEND` and `RWF_ATOMIC`.
 */
const PAPER_BITS: RwFlagBits = { urgent: 0x20, barrier: 0x40 };
/** Only the paper's NVMe driver has this parameter. Trying the bits would prove nothing: mainline accepts them too. */
const PATCH_SIGN = '/sys/module/nvme/parameters/empathetic';
/** Every kernel with the patch gives the bits below this their usual meanings, `RWF_APPEND` among them. */
const LOWEST_BIT = 0x20;
const HIGHEST_BIT = 2 ** 30;

let isPatched: boolean | undefined;

/**
 * Returns the flags of preadv2 and pwritev2 for a mark. The patched kernel chooses a mark itself for a request with
 * neither bit, so an unmarked request is sent with both.
 */
export function rwFlagsFor(mark: Mark, bits: RwFlagBits): number {
  if (mark === Mark.urgent) return bits.urgent;
  return mark === Mark.barrier ? bits.barrier : bits.urgent | bits.barrier;
}

/** The flags by `Mark`: with the user's bits, else with the paper's on its kernel. Undefined on a stock kernel. */
export function chooseRwFlags(given: RwFlagBits | undefined): readonly number[] | undefined {
  isPatched ??= existsSync(PATCH_SIGN);
  const bits = given ?? (isPatched ? PAPER_BITS : undefined);
  return bits && [Mark.none, Mark.urgent, Mark.barrier].map((mark) => rwFlagsFor(mark, bits));
}

const bit: Check<number> = (value, what) => {
  const flag = integer(LOWEST_BIT, HIGHEST_BIT)(value, what);
  if ((flag & (flag - 1)) !== 0) throw invalid(`${what} is ${flag}, which is several bits`, 'give one, such as 0x20');
  return flag;
};

/** Checks the `rwFlags` option of `open()`. */
export const rwFlagBits: Check<RwFlagBits> = (value, what) => {
  const { urgent, barrier } = checkOptions<RwFlagBits>('rwFlags', value, { urgent: bit, barrier: bit });
  if (urgent === undefined || barrier === undefined || urgent === barrier) {
    throw invalid(
      `${what} has urgent: ${urgent} and barrier: ${barrier}`,
      "give your kernel's RWF_URGENT and RWF_BARRIER, which are two different bits",
    );
  }
  return { urgent, barrier };
};
