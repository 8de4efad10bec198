// Policies as the command line names them.

import { invalid, show } from '../base/errors.js';
import type { NamedValue } from '../base/input/settings.js';
import { splitSettings } from '../base/input/settings.js';
import { parseDuration } from '../base/units.js';
import type { PolicyOption } from './index.js';
import { choosePolicy, POLICY_NAMES } from './index.js';

function parseSetting({ typed, name: words, value = 'true' }: NamedValue): [string, unknown] {
  const name = words.replace(/-(.)/g, (_, letter: string) => letter.toUpperCase());
  if (value === '' || value.includes('=') || name === 'name') {
    throw invalid(
      `the policy setting ${show(`${typed}=${value}`)} is not valid`,
      'write it like threshold=32 or delta=15us',
    );
  }
  if (value === 'true' || value === 'false') return [name, value === 'true'];
  if (!Number.isNaN(Number(value))) return [name, Number(value)];
  if (!/^[\d.]/.test(value)) return [name, value];
  return [name.endsWith('Ns') ? name : `${name}Ns`, parseDuration(value, `the policy setting ${typed}`, 'ns')];
}

/**
 * One policy, checked: `pas`, or `cinterrupts:delta=15us,threshold=32,side-core`. A setting whose value has a unit of
 * time may leave the `Ns` off its name, and one with no value is true.
 */
export function parsePolicy(text: string): PolicyOption {
  const [name, rest = ''] = text.split(/:(.*)/s).map((part) => part.trim());
  const settings = splitSettings(rest, /[,:]/);
  const option = settings.length === 0 ? name : { ...Object.fromEntries(settings.map(parseSetting)), name };
  choosePolicy(option);
  return option as PolicyOption;
}

/**
 * Splits a list of policies. Commas also separate a policy's settings, and among those only the name of a policy starts
 * the next one: `lhp,dpas:theta=3,polling,poll` is three.
 */
export function splitPolicies(list: string): string[] {
  const policies: string[] = [];
  for (const part of list.split(',')) {
    const startsPolicy = POLICY_NAMES.some((name) => name === part.split(':')[0].trim());
    if (!startsPolicy && policies.at(-1)?.includes(':')) policies[policies.length - 1] += `,${part}`;
    else policies.push(part);
  }
  return policies.map((policy) => policy.trim());
}
