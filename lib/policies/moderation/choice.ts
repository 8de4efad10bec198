import { boolean, integer, number } from '../../base/input/check.js';
import type { Op } from '../../base/operations.js';
import { type Clock, MAX_DEPTH, Mark, type Wait } from '../../base/request.js';
import type { Annotating, Policy, PolicyChoice } from '../policy.js';
import { Backlog } from './backlog.js';
import { InlineModerator } from './inline.js';
import type { Rules } from './rules.js';

/** The settings that `coalesce`, `adaptive` and `cinterrupts` share. */
export interface ModerationSettings {
  /** The most completions that wait for one wake-up. The default is 32. */
  threshold?: number | undefined;
  /** Runs the exact algorithm on a thread that polls the queue, at the cost of a core while I/O is in flight. */
  sideCore?: boolean | undefined;
}

export const DEFAULT_THRESHOLD = 32;
export const MODERATION_CHECKS = { threshold: integer(1, MAX_DEPTH), sideCore: boolean };
export const MIN_DELAY_NS = 1000;
export const MAX_DELAY_NS = 1e9;
export const delay = number(MIN_DELAY_NS, MAX_DELAY_NS);

function annotatingOf(rules: Rules): Annotating | undefined {
  return rules.annotations === undefined ? undefined : 'batches';
}

/** A policy whose `rules` run on a side core. What it creates is the part that is left for the disk's own thread. */
export class SideCoreChoice implements PolicyChoice {
  readonly name: string;
  readonly polling = 'auto';
  readonly isAlwaysQuiet = true;
  readonly rules: Rules;
  readonly annotating: Annotating | undefined;

  constructor(name: string, rules: Rules) {
    this.name = name;
    this.rules = rules;
    this.annotating = annotatingOf(rules);
  }

  /** `stats` fetches the side core's figures. */
  create({ depth }: { depth: number }, stats: Policy['stats'] = () => ({})): Policy {
    return new Receiver(this.rules.annotations?.strict ?? false, depth, stats);
  }
}

/**
 * Delivers whatever the side core hands over. That core sees each part of a split request as a request, so only here
 * can a strict barrier wait for the whole of its predecessors.
 */
class Receiver implements Policy {
  readonly stats: Policy['stats'];
  readonly #strict: boolean;
  readonly #backlog: Backlog;
  readonly #marks: Uint8Array;

  constructor(strict: boolean, depth: number, stats: Policy['stats']) {
    this.stats = stats;
    this.#strict = strict;
    this.#backlog = new Backlog(depth);
    this.#marks = new Uint8Array(depth);
  }

  submitted(slot: number, _op: Op, _lengthBytes: number, mark: Mark): boolean {
    this.#marks[slot] = mark;
    if (this.#strict) this.#backlog.submit(slot);
    return false;
  }

  plan(_wait: Wait): void {}

  looked(slots: Int32Array, count: number, _clock: Clock): number {
    if (!this.#strict) return count;
    for (let index = 0; index < count; index++) {
      if (this.#marks[slots[index]] === Mark.barrier) this.#backlog.park(slots[index]);
      else this.#backlog.hold(slots[index]);
    }
    this.#backlog.releaseBarriers();
    return this.#backlog.takeAll(slots);
  }
}

export function moderated(name: string, rules: Rules, sideCore = false): PolicyChoice {
  if (sideCore) return new SideCoreChoice(name, rules);
  return {
    name,
    polling: 'quiet',
    annotating: annotatingOf(rules),
    create: (context) => new InlineModerator(rules, context),
  };
}
