import { checkOptions } from '../base/input/check.js';
import type { Wait } from '../base/request.js';
import type { Policy, PolicyFactory, PolicyStats } from './policy.js';

/** Sleeps until the device says that as many requests as the caller wants are done. */
class Interrupt implements Policy {
  readonly isPassive = true;

  submitted(): boolean {
    return false;
  }

  plan(wait: Wait, wanted: number): void {
    wait.loud = wanted;
  }

  looked(_slots: Int32Array, count: number): number {
    return count;
  }

  stats(): PolicyStats {
    return {};
  }
}

/** It has no state, so all disks share it. */
const INTERRUPT = new Interrupt();

export const interrupt: PolicyFactory = (settings) => {
  checkOptions('policy interrupt', settings, {});
  return { name: 'interrupt', polling: 'none', create: () => INTERRUPT };
};
