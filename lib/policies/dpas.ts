import { boolean, checkOptions, integer, number } from '../base/input/check.js';
import { movesData, type Op } from '../base/operations.js';
import type { Clock, Mark, Wait } from '../base/request.js';
import { checkPas, PAS_CHECKS, Pas, type PasSettings } from './pas.js';
import type { Policy, PolicyContext, PolicyFactory, PolicyStats } from './policy.js';
import { isContended, type Lateness, Rivals } from './rivals.js';

export interface DpasSettings extends PasSettings {
  /** The mean depth above which an overloaded PAS gives way to interrupts: 1 (the default) for NAND, 3 for Optane. */
  theta?: number | undefined;
  /** False turns the polling mode off, to save CPU. */
  polling?: boolean | undefined;
  /** How many I/Os each mode lasts: 100 for the two PAS modes, 1,000 for polling and 10,000 for interrupts. */
  pasIos?: number | undefined;
  pollingIos?: number | undefined;
  interruptIos?: number | undefined;
}

const DEFAULTS = { theta: 1, polling: true, pasIos: 100, pollingIos: 1000, interruptIos: 10_000 };

const MODE_NAMES = ['normal', 'polling', 'overloaded', 'interrupt'] as const;
type ModeName = (typeof MODE_NAMES)[number];

interface Mode {
  readonly name: ModeName;
  /** Since the start. Only time with a request in flight counts. */
  ios: number;
  timeNs: number;
}

/** The I/Os from one choice of mode to the next. */
class ModeInterval implements Lateness {
  length = 0;
  ios = 0;
  depthSum = 0;
  elapsedNs = 0;
  lateWaits = 0;
  lateNs = 0;

  restart(length: number): void {
    this.length = length;
    this.ios = this.depthSum = this.elapsedNs = this.lateWaits = this.lateNs = 0;
  }
}

/**
 * DPAS: PAS that switches to polling when the thread has the CPU to itself, and to interrupts when it must share it.
 *
 * The paper's queue depth is the number of threads that wait for I/O on one core, which a process cannot see. Here it
 * is the mean number of requests in flight, plus the number of threads that compete for the CPU, as `Rivals` estimates
 * it from late wake-ups. The mode is chosen again after a set number of I/Os (a `ModeInterval`), or as soon as
 * contention is detected.
 */
class Dpas implements Policy {
  readonly #pas: Pas;
  readonly #rules: typeof DEFAULTS;
  readonly #rivals: Rivals;
  readonly #modes = Object.fromEntries(MODE_NAMES.map((name): [string, Mode] => [name, { name, ios: 0, timeNs: 0 }]));
  readonly #interval = new ModeInterval();
  #mode = this.#modes.normal;
  #inFlight = 0;
  #seenNs = 0;
  #earlierFailures = 0;

  constructor(settings: DpasSettings, context: PolicyContext) {
    this.#pas = new Pas(settings, context);
    this.#rules = { ...DEFAULTS, ...settings };
    this.#rivals = new Rivals(this.#rules.interruptIos, this.#rules.pasIos + this.#rules.pollingIos);
    this.#interval.restart(this.#rules.pasIos);
  }

  submitted(slot: number, op: Op, lengthBytes: number, mark: Mark, clock: Clock): boolean {
    const interval = this.#interval;
    this.#passTime(clock);
    this.#inFlight++;
    if (!movesData(op)) return false;
    if (interval.ios === interval.length) this.#nextInterval();
    interval.ios++;
    interval.depthSum += this.#inFlight;

    const { name } = this.#mode;
    if (name === 'interrupt') return false;
    if (name !== 'polling') return this.#pas.submitted(slot, op, lengthBytes, mark, clock);
    this.#pas.sleepers.poll(slot, clock);
    return true;
  }

  plan(wait: Wait): void {
    this.#pas.sleepers.plan(wait);
  }

  looked(slots: Int32Array, count: number, clock: Clock): number {
    const { sleepers } = this.#pas;
    const earlierLateNs = sleepers.lateNs;
    this.#passTime(clock);
    this.#inFlight -= count;
    sleepers.looked(slots, count, clock, this.#pas);
    if (sleepers.lateNs > earlierLateNs && this.#mode.name !== 'interrupt') {
      const interval = this.#interval;
      interval.lateWaits++;
      interval.lateNs += sleepers.lateNs - earlierLateNs;
      if (isContended(interval)) interval.length = interval.ios;
    }
    return count;
  }

  stats(): PolicyStats {
    const modes = Object.values(this.#modes).map((mode) => {
      const { ios, elapsedNs } = mode === this.#mode ? this.#interval : new ModeInterval();
      return [mode.name, { ios: mode.ios + ios, timeNs: Math.round(mode.timeNs + elapsedNs) }];
    });
    return { ...this.#pas.stats(), mode: this.#mode.name, modes: Object.fromEntries(modes) };
  }

  #passTime(clock: Clock): void {
    if (this.#inFlight > 0) this.#interval.elapsedNs += clock.nowNs - this.#seenNs;
    this.#seenNs = clock.nowNs;
  }

  #nextInterval(): void {
    const { pasIos, pollingIos, interruptIos } = this.#rules;
    const interval = this.#interval;
    const rivals = this.#rivals;
    this.#mode.ios += interval.ios;
    this.#mode.timeNs += interval.elapsedNs;
    rivals.review(interval, interval.ios);

    const name = this.#nextMode();
    this.#mode = this.#modes[name];
    this.#earlierFailures = this.#pas.timerFailures;
    if (name === 'interrupt') interval.restart(rivals.count > 0 ? rivals.memoryIos : interruptIos);
    else interval.restart(name === 'polling' ? pollingIos : pasIos);
  }

  #nextMode(): ModeName {
    const rivals = this.#rivals.count;
    const depth = Math.floor((10 * this.#interval.depthSum) / this.#interval.ios + 10 * rivals) / 10;
    switch (this.#mode.name) {
      case 'normal':
        if (rivals > 0 || this.#pas.timerFailures > this.#earlierFailures) return 'overloaded';
        return depth === 1 && this.#rules.polling ? 'polling' : 'normal';
      case 'polling':
        return rivals > 0 ? 'overloaded' : 'normal';
      case 'overloaded':
        if (depth <= 1) return 'normal';
        return depth > this.#rules.theta ? 'interrupt' : 'overloaded';
      case 'interrupt':
        return 'overloaded';
    }
  }
}

export const dpas: PolicyFactory = (given) => {
  const ios = integer(1, 1e9);
  const settings = checkOptions<DpasSettings>('policy dpas', given, {
    ...PAS_CHECKS,
    theta: number(1, 1e6),
    polling: boolean,
    pasIos: ios,
    pollingIos: ios,
    interruptIos: ios,
  });
  checkPas('policy dpas', settings);
  return { name: 'dpas', polling: 'auto', create: (context) => new Dpas(settings, context) };
};
