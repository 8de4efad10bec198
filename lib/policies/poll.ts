import { boolean, checkOptions } from '../base/input/check.js';
import { type Wait, WaitMode } from '../base/request.js';
import type { Policy, PolicyFactory, PolicyStats } from './policy.js';

export interface PollSettings {
  /** Fail unless the device itself can be polled, as fio's `hipri` does. By default the completion ring stands in. */
  device?: boolean | undefined;
}

/** Spins until a request is done. */
class Poll implements Policy {
  submitted(): boolean {
    return true;
  }

  plan(wait: Wait): void {
    wait.mode = WaitMode.poll;
  }

  looked(_slots: Int32Array, count: number): number {
    return count;
  }

  stats(): PolicyStats {
    return {};
  }
}

export const poll: PolicyFactory = (settings) => {
  const { device } = checkOptions<PollSettings>('policy poll', settings, { device: boolean });
  return { name: 'poll', polling: device ? 'device' : 'auto', isAlwaysQuiet: true, create: () => new Poll() };
};

/** Polling on a ring in which the kernel sleeps before it polls. */
export const hybrid: PolicyFactory = (settings) => {
  checkOptions('policy hybrid', settings, {});
  return { name: 'hybrid', polling: 'hybrid', create: () => new Poll() };
};
