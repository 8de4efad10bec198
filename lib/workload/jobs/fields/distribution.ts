// Reads `random_distribution`.

import { invalid, show } from '../../../base/errors.js';
import { type Parser, parseSize, whole } from '../../../base/units.js';
import { type Amount, type ByDirection, byDirection } from '../job.js';
import * as value from '../values.js';

const MAX_ZONES = 256;
const MAX_SEQUENCE = 4096;

/** A stretch of a region, which follows the one before it, and the share of the requests that fall in it. */
export interface AccessZone {
  readonly share: number;
  readonly length: Amount;
}

/** Where random requests fall. `once` visits every block once in a pass. */
export type Distribution =
  | { readonly kind: 'once' | 'uniform' }
  | { readonly kind: 'zipf' | 'pareto' | 'normal'; readonly parameter: number }
  | { readonly kind: 'zoned'; readonly zones: ByDirection<readonly AccessZone[] | undefined> }
  | { readonly kind: 'sequence'; readonly blocks: readonly number[]; readonly strides: boolean };

const SKEWS = {
  zipf: { isValid: (theta: number) => theta > 0 && theta <= 100, form: 'zipf:THETA (above 0, up to 100)' },
  pareto: { isValid: (h: number) => h > 0 && h < 1, form: 'pareto:H (between 0 and 1)' },
  normal: { isValid: (percent: number) => percent >= 0 && percent < 100, form: 'normal:DEVIATION (0 to under 100)' },
};

/** `60/10:30/20:10/`, where each zone is a percentage of the requests and then its length. */
function zoneList(isAbsolute: boolean): Parser<AccessZone[]> {
  return (text, label) => {
    const entries = text.split(':').map((entry) => entry.split('/').map((part) => part.trim()));
    if (entries.length > MAX_ZONES || entries.some((entry) => entry.length > 2)) {
      throw invalid(`${label} has the zones ${show(text)}`, `give at most ${MAX_ZONES}, like zoned:80/20:20/80`);
    }
    const sharesIn = (column: number) => {
      const given = entries.map((entry) => (entry[column] ? value.percent(entry[column], label) : undefined));
      return value.shareOut(given, `${label} has the zones ${show(text)}, which add`);
    };
    const lengths: Amount[] = isAbsolute
      ? entries.map(([, size = '']) => ({ bytes: parseSize(size, label) }))
      : sharesIn(1).map((share) => ({ share }));
    return sharesIn(0).map((share, at) => ({ share, length: lengths[at] }));
  };
}

/** The parser gives undefined for `random`. `strides` is the option `random_sequence_stride`. */
export function distribution(strides: boolean): Parser<Distribution | undefined> {
  return (text, label) => {
    const [name, ...parameters] = text.split(':').map((part) => part.trim());
    const kinds = ['random', 'zipf', 'pareto', 'normal', 'gauss', 'zoned', 'zoned_abs', 'sequence'] as const;
    const kind = value.keyword(kinds)(name, label);
    if (kind === 'random') {
      if (parameters.length > 0) throw invalid(`${label} is ${show(text)}`, 'give random alone');
      return undefined;
    }
    if (kind === 'zoned' || kind === 'zoned_abs') {
      if (parameters.length === 0) throw invalid(`${label} is ${show(text)}`, 'write it like zoned:80/20:20/80');
      const zones = value.perDirection(zoneList(kind === 'zoned_abs'))(parameters.join(':'), label);
      return { kind: 'zoned', zones: byDirection((each) => zones[each]) };
    }
    if (kind === 'sequence') {
      const blocks = parameters.join(':').split(',', MAX_SEQUENCE + 1);
      if (blocks.length > MAX_SEQUENCE) throw invalid(`${label} lists over ${MAX_SEQUENCE} blocks`, 'list fewer');
      return { kind, blocks: blocks.map((block) => whole(0)(block, `a block of ${label}`)), strides };
    }
    const skew = kind === 'gauss' ? 'normal' : kind;
    // fio's second parameter only moves the popular blocks, which are scattered over the region in any case.
    const [parameter = skew === 'normal' ? 0 : Number.NaN, centre = 0, ...extra] = parameters.map(Number);
    if (SKEWS[skew].isValid(parameter) && centre >= 0 && centre <= 1 && extra.length === 0) {
      return { kind: skew, parameter };
    }
    throw invalid(`${label} is ${show(text)}`, `use ${SKEWS[skew].form}`);
  };
}
