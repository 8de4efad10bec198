// The kind, size and place of a job's requests.

import { invalid, show } from '../../../base/errors.js';
import type { OptionSpecs } from '../../../base/input/arguments.js';
import { type Parser, parseSize, whole } from '../../../base/units.js';
import { type BlockSizes, type ByDirection, byDirection, type Direction } from '../job.js';
import type { JobSettings } from '../settings.js';
import * as value from '../values.js';
import { type Distribution, distribution } from './distribution.js';

export const PATTERN_OPTIONS = {
  rw: {
    value: 'PATTERN',
    help: 'read (the default), write, rw, trim or trimwrite; each also with rand before it, and :N after it',
    aliases: ['readwrite'],
  },
  rw_sequencer: { value: 'KIND', help: 'with rw=rand…:N, whether a run is sequential (the default) or identical' },
  rwmixread: { value: 'PERCENT', help: 'the share of reads in a mix (default 50)' },
  rwmixwrite: { value: 'PERCENT', help: 'the share of writes in a mix' },
  bs: { value: 'SIZE', help: 'the size of a request (default 4k), or READ,WRITE,TRIM', aliases: ['blocksize'] },
  bsrange: { value: 'MIN-MAX', help: 'a range of request sizes', aliases: ['blocksize_range'] },
  bssplit: { value: 'SIZE/PERCENT:…', help: 'weighted request sizes' },
  bs_unaligned: { help: 'use any size in bsrange, and not only multiples', aliases: ['blocksize_unaligned'] },
  blockalign: { value: 'SIZE', help: 'the alignment of random requests', aliases: ['ba'] },
  norandommap: { help: 'pick blocks independently, instead of each one once' },
  random_generator: { value: 'KIND', help: 'lfsr visits each block once, even with norandommap' },
  random_distribution: { value: 'KIND', help: 'random, zipf:THETA, pareto:H, normal:DEV or zoned:ACCESS/SIZE:…' },
  random_sequence_stride: { help: 'move random_distribution=sequence:… on by its length after each round' },
  percentage_random: { value: 'PERCENT', help: 'the share of a random job that is random (default 100)' },
  zonemode: { value: 'MODE', help: 'none, or strided to work through one zone after another' },
  zonesize: { value: 'SIZE', help: 'how much to move in each zone' },
  zonerange: { value: 'SIZE', help: 'the length of a zone' },
  zoneskip: { value: 'SIZE', help: 'the gap between zones' },
  file_service_type: { value: 'KIND', help: 'how files take turns: roundrobin[:N], random[:N] or sequential' },
  randseed: { value: 'N', help: 'the seed of all random choices' },
  randrepeat: { help: 'make the same choices in every run (default 1)', aliases: ['allrandrepeat'] },
} as const satisfies OptionSpecs;

const PATTERNS = ['read', 'write', 'trim', 'rw', 'trimwrite'].flatMap((name) => [name, `rand${name}`]);
const REPEATABLE_SEED = 0x51_7061;

/** A job moves `moveBytes` within `rangeBytes`, and then goes on to the zone that starts `skipBytes` after that range. */
export interface StridedZones {
  readonly moveBytes: number;
  readonly rangeBytes: number;
  readonly skipBytes: number;
}

/** `Job` has these as fields of its own. */
export interface PatternSettings {
  /** `mix` reads with the chance `readShare`, and else writes. `trimwrite` trims each block and then writes it. */
  readonly action: Direction | 'mix' | 'trimwrite';
  readonly readShare: number;
  /** Undefined for sequential I/O. */
  readonly distribution: Distribution | undefined;
  /** What a sequential job leaves out after each request. It is negative for one that goes backwards. */
  readonly skipBytes: number;
  /** A random job draws one place for this many requests. The others follow on from it, or else repeat it. */
  readonly runLength: number;
  readonly repeatsPlace: boolean;
  /** The chance that a random job draws a place when it may, and does not follow on from its last request. */
  readonly randomShare: ByDirection<number>;
  readonly zones: StridedZones | undefined;
  /** Each file gets `turnLength` requests in a row. The next one is drawn at random, or else is the next in order. */
  readonly fileService: { readonly isRandom: boolean; readonly turnLength: number };
  readonly blockSizes: ByDirection<BlockSizes>;
  /** What random positions are multiples of; 0 for the smallest block size. */
  readonly alignBytes: ByDirection<number>;
  readonly seed: number;
}

/** Reads `rw`. The number after a colon is a count of requests for a random pattern, and else a signed size. */
const pattern = (text: string, label: string) => {
  const [name, suffix = '', ...rest] = text.split(':').map((part) => part.trim());
  if (rest.length > 0) throw invalid(`${label} is ${show(text)}`, 'write it like read, randread:8 or write:4k');
  const kind = value.keyword([...PATTERNS, 'readwrite'])(name, label);
  const isRandom = kind.startsWith('rand');
  const action = (['read', 'write', 'trim', 'trimwrite'] as const).find((each) => each === kind.replace('rand', ''));
  const sign = suffix.startsWith('-') ? -1 : 1;
  return {
    action: action ?? ('mix' as const),
    isRandom,
    runLength: isRandom && suffix !== '' ? whole(1)(suffix, `the number in ${label}`) : 1,
    skipBytes: isRandom || suffix === '' ? 0 : sign * parseSize(suffix.replace(/^[-+]/, ''), `the size in ${label}`),
  };
};

const fileService: Parser<PatternSettings['fileService']> = (text, label) => {
  const [name, count = '1'] = text.split(':').map((part) => part.trim());
  const kind = value.keyword(['roundrobin', 'random', 'sequential'])(name, label);
  return { isRandom: kind === 'random', turnLength: kind === 'sequential' ? Infinity : whole(1)(count, label) };
};

function readDistribution(given: JobSettings): Distribution {
  const generator = given.get('random_generator', value.keyword(['tausworthe', 'tausworthe64', 'lfsr']));
  const mayRepeat = given.isOn('norandommap') && generator !== 'lfsr';
  const named = given.get('random_distribution', distribution(given.isOn('random_sequence_stride')));
  return named ?? { kind: mayRepeat ? 'uniform' : 'once' };
}

function readZones(given: JobSettings): StridedZones | undefined {
  if (given.get('zonemode', value.text)?.toLowerCase() === 'zbd') {
    throw given.refuse('zonemode', 'which qpair lacks', 'it has only none and strided');
  }
  const mode = given.get('zonemode', value.keyword(['none', 'strided']));
  const [size, range] = [given.get('zonesize', parseSize), given.get('zonerange', parseSize)];
  if (mode === 'none' && size) throw given.refuse('zonesize', 'but zonemode is none', 'leave one of them out');
  if (mode === 'strided' && !size) throw given.refuse('zonemode', 'but the job has no zonesize', 'add one');
  if (!size) return undefined;
  return { moveBytes: size, rangeBytes: range || size, skipBytes: given.get('zoneskip', parseSize) ?? 0 };
}

function readSizes(given: JobSettings): Pick<PatternSettings, 'blockSizes' | 'alignBytes'> {
  const plain = given.get('bs', value.perDirection(value.blockBytes));
  const ranges = given.get('bsrange', value.perDirection(value.blockRange));
  const splits = given.get('bssplit', value.perDirection(value.blockSplit));
  const aligns = given.get('blockalign', value.perDirection(value.blockBytes));
  const isUnaligned = given.isOn('bs_unaligned');
  const unaligned = (each: Direction) => {
    const range = isUnaligned && splits?.[each] === undefined ? ranges?.[each] : undefined;
    return range && range.minBytes < range.maxBytes ? { ...range, stepBytes: 1 } : undefined;
  };
  const single = (each: Direction) => ({ split: [{ bytes: plain?.[each] ?? 4096, share: 1 }] });
  return {
    blockSizes: byDirection((each) => splits?.[each] ?? unaligned(each) ?? ranges?.[each] ?? single(each)),
    alignBytes: byDirection((each) => aligns?.[each] ?? unaligned(each)?.minBytes ?? 0),
  };
}

export function readPattern(given: JobSettings): PatternSettings {
  const { action, isRandom, runLength, skipBytes } = given.get('rw', pattern) ?? pattern('read', 'rw');
  const [reads, writes] = [given.get('rwmixread', value.percent), given.get('rwmixwrite', value.percent)];
  const randomShares = given.get('percentage_random', value.perDirection(value.percent));
  const spread = readDistribution(given);
  const repeats = given.isOn('randrepeat', true);
  return {
    action,
    readShare: given.last('rwmixread', 'rwmixwrite') === 'rwmixread' ? (reads ?? 0.5) : 1 - (writes ?? 0.5),
    distribution: isRandom ? spread : undefined,
    skipBytes,
    runLength,
    repeatsPlace: given.get('rw_sequencer', value.keyword(['sequential', 'identical'])) === 'identical',
    randomShare: byDirection((each) => (isRandom ? (randomShares?.[each] ?? 1) : 1)),
    zones: readZones(given),
    fileService: given.get('file_service_type', fileService) ?? { isRandom: false, turnLength: 1 },
    ...readSizes(given),
    seed: given.get('randseed', value.seed) ?? (repeats ? REPEATABLE_SEED : Math.floor(Math.random() * 2 ** 31)),
  };
}
