import { oneOf } from '../base/check.js';
import { invalid, show } from '../base/errors.js';
import { parseDuration } from '../base/units.js';
import { type AdaptiveSettings, adaptive } from './adaptive.js';
import { type CinterruptsSettings, cinterrupts } from './cinterrupts.js';
import { type CoalesceSettings, coalesce } from './coalesce.js';
import { type DpasSettings, dpas } from './dpas.js';
import { interrupt } from './interrupt.js';
import { type LhpSettings, lhp } from './lhp.js';
import { type PasSettings, pas } from './pas.js';
import type { PolicyChoice, PolicyFactory } from './policy.js';
import { hybrid, type PollSettings, poll } from './poll.js';

export type PolicyName =
  'interrupt' | 'poll' | 'hybrid' | 'lhp' | 'pas' | 'dpas' | 'coalesce' | 'adaptive' | 'cinterrupts';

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

function parseSetting(text: string): [string, unknown] {
  const [typed, value = 'true', ...rest] = text.split('=').map((part) => part.trim());
  const name = typed.replace(/[-_](.)/g, (_, letter: string) => letter.toUpperCase());
  if (rest.length > 0 || value === '' || name === 'name') {
    throw invalid(`the policy setting ${show(text)} is not valid`, 'write it like threshold=32 or delta=15us');
  }
  if (value === 'true' || value === 'false') return [name, value === 'true'];
  if (!Number.isNaN(Number(value))) return [name, Number(value)];
  if (!/^[\d.]/.test(value)) return [name, value];
  return [name.endsWith('Ns') ? name : `${name}Ns`, parseDuration(value, `the policy setting ${typed}`, 'ns')];
}

/**
 * A policy as the command line names it, checked: `pas`, or `cinterrupts:delta=15us,threshold=32,side-core`.
 * A setting whose value has a unit of time may leave the `Ns` off its name, and one with no value is true.
 */
export function parsePolicy(text: string): PolicyOption {
  const [name, ...rest] = text.split(':').map((part) => part.trim());
  const settings = rest.flatMap((part) => part.split(',')).filter((part) => part.trim() !== '');
  const option = settings.length === 0 ? name : { ...Object.fromEntries(settings.map(parseSetting)), name };
  choosePolicy(option);
  return option as PolicyOption;
}
