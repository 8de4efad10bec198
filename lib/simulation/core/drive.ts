import { Op } from '../../base/operations.js';
import { MAX_DEPTH, type Mark, Wait } from '../../base/request.js';
import { DeviceModel } from '../../drive-model/model.js';
import { Schedule } from '../../drive-model/schedule.js';
import type { DriveSettings } from '../../drive-model/settings.js';
import { ExactModerator } from '../../policies/moderation/exact.js';
import type { Rules } from '../../policies/moderation/rules.js';

const READ_BYTES = 4096;

/** A drive in virtual time, whose firmware decides by `rules` when to interrupt. */
export class InterruptingDrive {
  /** The completions that it has interrupted for, and that the core has not yet taken. */
  raised: number[] = [];

  readonly #model: DeviceModel;
  readonly #schedule: Schedule;
  readonly #firmware: ExactModerator;
  readonly #slots = new Int32Array(MAX_DEPTH);
  readonly #wait = new Wait();

  constructor(settings: DriveSettings, rules: Rules) {
    this.#model = new DeviceModel(settings);
    this.#schedule = new Schedule(MAX_DEPTH, settings);
    this.#firmware = new ExactModerator(rules, MAX_DEPTH);
  }

  read(slot: number, mark: Mark, nowNs: number): void {
    this.#firmware.submitted(slot, Op.read, READ_BYTES, mark);
    this.#model.accept(Op.read, READ_BYTES, { nowNs });
    this.#schedule.add(slot, false, this.#model, { nowNs });
  }

  /** Runs until its next interrupt and returns the time of it, or Infinity if none comes by `untilNs`. */
  runToInterrupt(untilNs: number): number {
    for (;;) {
      this.#firmware.plan(this.#wait);
      const nowNs = Math.min(this.#wait.untilNs, this.#schedule.nextDueNs);
      if (nowNs > untilNs) return Infinity;
      const count = this.#firmware.looked(this.#slots, this.#schedule.take(this.#slots, { nowNs }), { nowNs });
      for (let index = 0; index < count; index++) this.raised.push(this.#slots[index]);
      if (count > 0) return nowNs;
    }
  }
}
