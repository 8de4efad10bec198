// The `name=value` settings that follow a target's scheme or a policy's name. The same rules hold for all of them:
// spaces and empty items do not count, a value may hold `=`, and `side-core`, `side_core` and `sideCore` are one name.

import { invalid, show } from '../errors.js';
import { suggest } from './check.js';

export interface NamedValue {
  /** The name as the user wrote it. */
  readonly typed: string;
  /** The name in lower case, with a hyphen between its words. */
  readonly name: string;
  /** Undefined if the name stands alone. */
  readonly value: string | undefined;
}

/** Splits a list such as `latency=200us,jitter=5%`. */
export function splitSettings(text: string, separator: string | RegExp = ','): NamedValue[] {
  const items = text.split(separator).filter((item) => item.trim() !== '');
  return items.map((item) => {
    const [typed, value] = item.split(/=(.*)/s).map((part) => part.trim());
    const name = typed.replace(/(?<=[a-z])(?=[A-Z])|_/g, '-').toLowerCase();
    return { typed, name, value };
  });
}

/** Splits the query of a URL, such as `digest=1&io-timeout=5s`, and decodes its values. */
export function splitQuery(query: string): NamedValue[] {
  return splitSettings(query, '&').map((each) => ({ ...each, value: each.value && percentDecoded(each.value) }));
}

export function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalid(`${show(text)} has a stray % sign`, 'write one as %25');
  }
}

/**
 * Gives each setting as a pair of one of the `known` names and its value, in the order given. It refuses any other
 * name, and a setting with no value. `owner` is what has the settings, such as `sim:`.
 */
export function checkSettings<Name extends string>(
  owner: string,
  given: readonly NamedValue[],
  known: readonly Name[],
): [name: Name, value: string][] {
  const letters = (name: string) => name.replaceAll('-', '');
  return given.map(({ typed, name: spelling, value }) => {
    const name = known.find((each) => letters(each) === letters(spelling));
    if (name === undefined) throw invalid(`${owner} has no setting ${show(typed)}`, suggest(spelling, known));
    if (!value) throw invalid(`${name} of ${owner} has no value`, `write ${name}=VALUE`);
    return [name, value];
  });
}
