import { oneOf } from '../base/input/check.js';
import { type AdaptiveSettings, adaptive } from './adaptive.js';
import { auto } from './auto/index.js';
import { type CinterruptsSettings, cinterrupts } from './cinterrupts.js';
import { type CoalesceSettings, coalesce } from './coalesce.js';
import { type DpasSettings, dpas } from './dpas.js';
import { interrupt } from './interrupt.js';
import { type LhpSettings, lhp } from './lhp.js';
import { type PasSettings, pas } from './pas.js';
import type { PolicyChoice, PolicyFactory } from './policy.js';
import { hybrid, type PollSettings, poll } from './poll.js';

export type PolicyName =
  'auto' | 'interrupt' | 'poll' | 'hybrid' | 'lhp' | 'pas' | 'dpas' | 'coalesce' | 'adaptive' | 'cinterrupts';

const FACTORIES: Record<PolicyName, PolicyFactory> = {
  interrupt,
  poll,
  hybrid,
  lhp,
  pas,
  dpas,
  coalesce,
  adaptive,
  cinterrupts,
  auto,
};
export const POLICY_NAMES = Object.keys(FACTORIES) as readonly PolicyName[];

/** How to wait for completions: a policy's name, or its name with settings. */
export type PolicyOption =
  | PolicyName
  | { name: PolicyName }
  | ({ name: 'poll' } & PollSettings)
  | ({ name: 'lhp' } & LhpSettings)
  | ({ name: 'pas' } & PasSettings)
  | ({ name: 'dpas' } & DpasSettings)
  | ({ name: 'coalesce' } & CoalesceSettings)
  | ({ name: 'adaptive' } & AdaptiveSettings)
  | ({ name: 'cinterrupts' } & CinterruptsSettings);

/** Checks a `PolicyOption`. */
export function choosePolicy(option: unknown): PolicyChoice {
  const given: { name?: unknown } = typeof option === 'object' && option !== null ? option : { name: option };
  const { name, ...settings } = given;
  return FACTORIES[oneOf(POLICY_NAMES)(name, 'the policy')](settings);
}
