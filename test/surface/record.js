// Compares the public surface with its record. The record can grow, and no run of the tests can make it shrink.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';

const DECLARATION = /^(?:abstract )?(?:class|interface|type|const|function|namespace) \w+/;

/** Each line with its owner, which is the declaration or the heading that it is indented under. */
function entriesOf(text) {
  let owner;
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      if (/^\w/.test(line)) owner = DECLARATION.exec(line)?.[0] ?? line;
      return { owner, line };
    });
}

const tokensOf = (line) => line.match(/'[^']*'|\w+|\S/g);
/** The indentation, the modifiers, the name and its question mark. */
const headOf = (line) => /^ *(?:\}|.*?(?= extends | = | \{|[(:]|$))/.exec(line)[0];
const requiredNames = (line) => line.match(/\w:/g)?.length ?? 0;

/** A line of a declaration may gain members of a union, optional parameters and base types. */
function grew(before, after) {
  if (!DECLARATION.test(before.owner) || headOf(before.line) !== headOf(after.line)) return false;
  if (requiredNames(before.line) !== requiredNames(after.line)) return false;
  const missing = tokensOf(before.line);
  let previous;
  for (const token of tokensOf(after.line)) {
    if (token === missing[0]) previous = missing.shift();
    else if (previous !== undefined && !startsAddition(previous, token)) return false;
    else previous = undefined;
  }
  return missing.length === 0;
}

function startsAddition(previous, token) {
  return ['|', '&', ',', 'extends'].includes(token) || ['|', ',', '(', ':', '='].includes(previous);
}

/** The lines of `recorded` that `current` has lost or narrowed. */
export function removals(recorded, current) {
  const unmatched = entriesOf(current);
  const isLost = (matches) => (before) => {
    const index = unmatched.findIndex((after) => after.owner === before.owner && matches(before, after));
    if (index >= 0) unmatched.splice(index, 1);
    return index < 0;
  };
  return entriesOf(recorded)
    .filter(isLost((before, after) => before.line === after.line))
    .filter(isLost(grew))
    .map(({ owner, line }) => (line.startsWith(owner) ? line : `${owner}: ${line.trim()}`));
}

/** Fails if the surface differs from the record at `path`. With `--update`, it records a surface that only grew. */
export async function expectRecordedAt(path, lines) {
  const current = `${lines.join('\n')}\n`;
  const lost = removals(readFileSync(path, 'utf8'), current);
  if (lost.length > 0) {
    throw new Error(`users rely on these lines of ${path}, so --update keeps them; restore them:\n${lost.join('\n')}`);
  }
  const hint = 'the public surface grew; record that with "npm test -- test/surface --update"';
  await expect(current, hint).toMatchFileSnapshot(path);
}
