import { invalid, messageOf } from '../../base/errors.js';

const MAX_DEPTH = 32;
/** How many stretches that only look like JSON may come before the real one. */
const MAX_FALSE_STARTS = 100;
/**
 * How a result opens as fio and qpair print it. A job's name in the text around it can look like any other opening, but
 * cannot hold this newline.
 */
const PRINTED_OPENING = /\{\r?\n\s{0,200}"fio version"/;
const ANY_OPENING = /\{\s{0,200}"/;

/** Where the object that opens at `start` ends; -1 if the text ends first. */
function endOfObject(text: string, start: number, name: string): number {
  let depth = 0;
  let quoted = false;
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (quoted) {
      if (character === '\\') at++;
      else if (character === '"') quoted = false;
    } else if (character === '"') {
      quoted = true;
    } else if (character === '{' || character === '[') {
      if (++depth > MAX_DEPTH)
        throw invalid(`${name} nests deeper than ${MAX_DEPTH} levels, so it is not a result`, 'check its path');
    } else if ((character === '}' || character === ']') && --depth === 0) {
      return at + 1;
    }
  }
  return -1;
}

/**
 * Matches what `parseLeniently` repairs: C's `nan` and `inf`, which JSON lacks, and a trailing comma. It matches whole
 * strings first, so that the text inside them is left alone.
 */
const REPAIRABLE = /("[^"\\]*(?:\\.[^"\\]*)*")|(-?\b(?:nan|inf|infinity)\b)|,(?=\s{0,200}[}\]])/gi;

function parseLeniently(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return JSON.parse(json.replace(REPAIRABLE, (_, text, number) => text ?? (number ? 'null' : ' ')));
  }
}

/**
 * The JSON objects in a text that `wanted` accepts: the last of them, and how many there are. fio prints its messages
 * before its JSON, its normal output after it, and one object after another with `--status-interval`.
 */
export function extractJson(
  text: string,
  name: string,
  wanted: (value: unknown) => boolean,
): { last: unknown; count: number } {
  const opening = new RegExp(PRINTED_OPENING.test(text) ? PRINTED_OPENING : ANY_OPENING, 'g');
  const found = { last: undefined as unknown, count: 0 };
  const lineOf = (index: number) => text.slice(0, index).split('\n').length;
  let falseStarts = 0;
  for (let match = opening.exec(text); match !== null; match = opening.exec(text)) {
    const end = endOfObject(text, match.index, name);
    if (end < 0) {
      throw invalid(
        `${name} is cut off: the JSON from line ${lineOf(match.index)} never closes`,
        'save the result again',
      );
    }
    opening.lastIndex = end;
    const json = text.slice(match.index, end);
    let value: unknown;
    try {
      value = parseLeniently(json);
    } catch (error) {
      if (/"(jobs|client_stats)"/.test(json)) {
        const offset = Number(/position (\d+)/.exec(messageOf(error))?.[1]);
        const where = offset >= 0 ? `at line ${lineOf(match.index + offset)}` : `after line ${lineOf(match.index)}`;
        throw invalid(`${name} is not valid JSON ${where}`, 'mend it, or save the result again');
      }
    }
    if (wanted(value)) {
      found.last = value;
      found.count++;
    } else if (++falseStarts > MAX_FALSE_STARTS) {
      break;
    }
  }
  return found;
}
