import { afterDelay, type RealTimer } from '../../base/timers.js';
import { AdminOp } from '../../nvme/command.js';
import { immediately, type Steps } from '../../nvme/steps.js';
import type { VfioController } from './controller.js';
import { Loss } from './failures.js';
import { type Overdue, type QueuePair, vfio } from './native.js';
import { createQueues } from './queues.js';
import { SharedSteps } from './shared-steps.js';

const MAX_TICK_NS = 1e9;
const TICKS_PER_TIMEOUT = 4;
const STEP_MS = 1;

/**
 * Watches one queue pair from inside its waits, so that it works in a blocking call and costs an idle disk nothing.
 * A command that times out is aborted. If it outlasts a second timeout, the controller is reset.
 */
export class Watchdog {
  /**
   * One double, shared with the native queue pair: the time at which `run` is next due. The pair ends every wait by
   * then and checks its completion queues, so a lost interrupt delays a completion by at most one tick.
   */
  readonly alarmNs: Float64Array;
  readonly #controller: VfioController;
  readonly #pair: QueuePair;
  readonly #tickNs: number;
  #repair: SharedSteps<void> | undefined;
  #timer: RealTimer | undefined;

  constructor(controller: VfioController, pair: QueuePair, timeoutNs: number) {
    this.alarmNs = new Float64Array(pair.alarm);
    this.#controller = controller;
    this.#pair = pair;
    this.#tickNs = Math.min(MAX_TICK_NS, timeoutNs / TICKS_PER_TIMEOUT);
  }

  run(nowNs: number): void {
    if (this.#repair === undefined && this.#controller.checkHealth()) this.#begin(this.#findRepair());
    this.alarmNs[0] = nowNs + (this.#repair === undefined ? this.#tickNs : STEP_MS * 1e6);
    this.#step();
  }

  /** Ends the repair that is under way, if any. */
  *settle(): Steps<void> {
    for (this.#step(); this.#repair !== undefined; this.#step()) yield;
  }

  #findRepair(): Steps<void> | undefined {
    if (vfio().isQueuePairSuspended(this.#pair.handle)) return this.#restore();
    if (!this.#controller.settled) return this.#controller.exclusively(() => immediately(undefined));
    const overdue = vfio().findOverdueCommands(this.#pair.handle);
    if (overdue.length === 0) return undefined;
    return overdue.some(({ again }) => again) ? this.#controller.reset() : this.#abort(overdue);
  }

  // A repair's error is dropped. It leaves the controller unsettled or abandoned, and the requests learn of it that
  // way.
  #begin(repair: Steps<void> | undefined): void {
    if (repair === undefined) return;
    this.#repair = new SharedSteps(repair);
    // The repair holds a lock that other threads need, so it must go on even if this disk falls idle.
    this.#timer = afterDelay(() => {
      this.#timer?.refresh();
      this.#step();
    }, STEP_MS).unref();
  }

  #step(): void {
    if (!this.#repair?.step()) return;
    this.#repair = undefined;
    this.#timer?.close();
    this.alarmNs[0] = 0;
  }

  #abort(overdue: readonly Overdue[]): Steps<void> {
    const controller = this.#controller;
    const epoch = controller.session.epoch();
    return controller.exclusively(function* () {
      if (controller.session.epoch() !== epoch) return;
      // The results of the Abort commands are ignored, because each aborted command reports its own completion.
      for (const { queueId, commandId } of overdue) {
        yield* controller.run({ opcode: AdminOp.abort, dword10: (commandId << 16) | queueId });
      }
    });
  }

  *#restore(): Steps<void> {
    try {
      yield* createQueues(this.#controller, this.#pair);
    } catch {
      this.#controller.session.abandon(Loss.unresponsive);
    }
  }
}
