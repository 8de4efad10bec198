import { setImmediate } from 'node:timers/promises';
import { nowNs } from '../../base/system.js';
import type { LoadMeter } from '../load.js';
import type { CycleCounter } from './counters.js';
import type { ReadSetup } from './probe.js';

/** What the measurements of one `qpair profile` share. */
export interface ProfileSession {
  readonly blockBytes: number;
  readonly spanBytes: number;
  /** The targets whose cached pages may be dropped, and read in again, to measure buffered reads. */
  readonly invalidated: readonly string[];
  /** How long each measurement runs. */
  readonly sliceNs: number;
  readonly clockHz: number;
  readonly counter: CycleCounter | undefined;
  readonly meter: LoadMeter;
  readonly signal: AbortSignal;
  onStep(description: string): void;
}

/** The measurements of one target. */
export class Survey {
  readonly session: ProfileSession;
  readonly target: string;
  readonly warnings = new Set<string>();
  readonly #deadlineNs: number;

  constructor(session: ProfileSession, target: string, limitNs: number) {
    this.session = session;
    this.target = target;
    this.#deadlineNs = nowNs() + limitNs;
  }

  /**
   * Begins a measurement: it lets the event loop handle a pending Ctrl-C, reports `description` as progress, and
   * returns the default `ReadSetup` with `changes` applied.
   */
  async step(description: string, changes: Partial<ReadSetup> = {}): Promise<ReadSetup> {
    const { blockBytes, spanBytes, sliceNs, meter, signal, onStep } = this.session;
    await setImmediate();
    signal.throwIfAborted();
    meter.sample();
    onStep(`${this.target}: ${description}`);
    const usual = { target: this.target, blockBytes, spanBytes, direct: true, depth: 1, durationNs: sliceNs };
    return { ...usual, policy: 'interrupt', warnings: this.warnings, ...changes };
  }

  /**
   * Whether a measurement that overruns `sliceNs` by `extraNs` may still start, given this target's deadline. If not,
   * it adds a warning.
   */
  hasTimeFor(extraNs: number): boolean {
    if (nowNs() + extraNs < this.#deadlineNs) return true;
    this.warnings.add('some measurements were left out to finish in time; raise --runtime to have them');
    return false;
  }
}
