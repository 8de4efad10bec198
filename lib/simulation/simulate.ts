import type { Op } from '../base/operations.js';
import { Mark, Wait, WaitMode } from '../base/request.js';
import { DeviceModel } from '../drive-model/model.js';
import { Schedule } from '../drive-model/schedule.js';
import type { DriveSettings } from '../drive-model/settings.js';
import type { Policy, PolicyChoice, PolicyStats } from '../policies/policy.js';
import type { Requests } from './requests.js';

export interface Scenario {
  readonly drive: DriveSettings;
  readonly traceNs?: Float64Array | undefined;
  readonly requests: Requests;
  readonly depth: number;
  /** How long after the end of a sleep the thread runs again. */
  readonly wakeNs: number;
}

/** What became of each request, indexed by its number. */
export interface RequestTimes {
  readonly submittedNs: Float64Array;
  readonly deviceNs: Float64Array;
  /** How long the thread slept, without the wake-ups, while the request was in flight. */
  readonly sleepNs: Float64Array;
  readonly observedNs: Float64Array;
}

export interface SimulationRun {
  readonly timeline: RequestTimes;
  /** Requests that were complete when the thread woke. */
  readonly overs: number;
  /**
   * Both are sums over all requests. Undersleep is the time spent polling before a request completed, and oversleep is
   * the time from its completion until the policy delivered it.
   */
  readonly undersleepNs: number;
  readonly oversleepNs: number;
  readonly elapsedNs: number;
  /** Polling and waking. */
  readonly cpuNs: number;
  readonly wakeups: number;
  readonly stats: PolicyStats;
}

/** One thread that keeps `depth` requests in flight and waits as its policy says. Only waiting takes time. */
class Simulation {
  readonly #scenario: Scenario;
  readonly #policy: Policy;
  readonly #model: DeviceModel;
  readonly #schedule: Schedule;
  readonly #timeline: RequestTimes;
  readonly #wait = new Wait();
  readonly #found: Int32Array;
  /** By slot: the request's number, and `#sleptNs` and `#undersleepNs` as it was submitted. */
  readonly #numbers: Int32Array;
  readonly #sleptBeforeNs: Float64Array;
  readonly #undersleepBeforeNs: Float64Array;
  readonly #totals = { overs: 0, undersleepNs: 0, oversleepNs: 0, cpuNs: 0, wakeups: 0 };
  #submitted = 0;
  #sleptNs = 0;
  #undersleepNs = 0;
  /** Once polling has begun, a pause in it is no part of the sleep that the policy chose. */
  #polling = false;

  constructor(choice: PolicyChoice, scenario: Scenario) {
    const { depth, drive, traceNs, requests } = scenario;
    const column = () => new Float64Array(requests.ops.length);
    this.#scenario = scenario;
    // The policy is not told the cost of waking: it takes every sleep, however short, as the papers' rules do.
    const context = { depth, wakeCostNs: () => 0 };
    this.#policy = choice.create(context);
    this.#model = new DeviceModel(drive, traceNs);
    this.#schedule = new Schedule(depth, drive);
    this.#timeline = { submittedNs: column(), deviceNs: column(), sleepNs: column(), observedNs: column() };
    this.#found = new Int32Array(depth);
    this.#numbers = new Int32Array(depth);
    this.#sleptBeforeNs = new Float64Array(depth);
    this.#undersleepBeforeNs = new Float64Array(depth);
  }

  run(): SimulationRun {
    const found = this.#found;
    for (let slot = 0; slot < this.#scenario.depth; slot++) this.#submit(slot);
    for (let left = this.#scenario.requests.ops.length; left > 0; ) {
      const woke = this.#waitAsPlanned();
      const complete = this.#schedule.take(found, this.#wait);
      for (let index = 0; index < complete; index++) this.#noteFound(found[index], woke);
      const delivered = this.#policy.looked(found, complete, this.#wait);
      for (let index = 0; index < delivered; index++) {
        this.#noteDelivered(found[index]);
        this.#submit(found[index]);
      }
      left -= delivered;
    }
    return { ...this.#totals, timeline: this.#timeline, elapsedNs: this.#wait.nowNs, stats: this.#policy.stats() };
  }

  #submit(slot: number): void {
    const { ops, lengths } = this.#scenario.requests;
    if (this.#submitted === ops.length) return;
    const number = this.#submitted++;
    const op = ops[number] as Op;
    const quiet = this.#policy.submitted(slot, op, lengths[number], Mark.none, this.#wait);
    this.#model.accept(op, lengths[number], this.#wait);
    this.#schedule.add(slot, !quiet, this.#model, this.#wait);
    this.#numbers[slot] = number;
    this.#sleptBeforeNs[slot] = this.#sleptNs;
    this.#undersleepBeforeNs[slot] = this.#undersleepNs;
    this.#timeline.submittedNs[number] = this.#wait.nowNs;
  }

  /** Moves the clock to the next look. Returns true if that look ends the policy's sleep. */
  #waitAsPlanned(): boolean {
    const wait = this.#wait;
    const { wakeNs } = this.#scenario;
    wait.mode = WaitMode.sleep;
    wait.loud = 1;
    wait.count = 0;
    wait.untilNs = Infinity;
    this.#policy.plan(wait, 1);

    const sleeps = wait.mode === WaitMode.sleep;
    const fromNs = wait.nowNs;
    const endNs = sleeps ? this.#schedule.wakeAtNs(wait, true) : Math.min(this.#schedule.nextDueNs, wait.untilNs);
    if ((wait.mode as WaitMode) === WaitMode.look || endNs <= fromNs) return false;
    wait.nowNs = sleeps ? endNs + wakeNs : endNs;
    this.#totals.cpuNs += sleeps ? wakeNs : endNs - fromNs;
    if (sleeps) this.#totals.wakeups++;
    else this.#polling = true;
    if (this.#polling) this.#undersleepNs += Math.min(wait.nowNs, this.#schedule.nextDueNs) - fromNs;
    else this.#sleptNs += endNs - fromNs;
    return !this.#polling;
  }

  #noteFound(slot: number, woke: boolean): void {
    const number = this.#numbers[slot];
    this.#polling = false;
    if (woke) this.#totals.overs++;
    this.#totals.undersleepNs += this.#undersleepNs - this.#undersleepBeforeNs[slot];
    this.#timeline.deviceNs[number] = this.#schedule.dueNs[slot] - this.#timeline.submittedNs[number];
  }

  #noteDelivered(slot: number): void {
    const number = this.#numbers[slot];
    this.#totals.oversleepNs += this.#wait.nowNs - this.#schedule.dueNs[slot];
    this.#timeline.sleepNs[number] = this.#sleptNs - this.#sleptBeforeNs[slot];
    this.#timeline.observedNs[number] = this.#wait.nowNs - this.#timeline.submittedNs[number];
  }
}

/** Runs a policy against a device model in virtual time. The same arguments always give the same outcome. */
export function simulate(choice: PolicyChoice, scenario: Scenario): SimulationRun {
  return new Simulation(choice, scenario).run();
}
