import { constants, totalmem } from 'node:os';
import type { Failure } from '../../base/errors.js';
import { unsupported } from '../../base/errors.js';
import { onDemand } from '../../base/on-demand.js';
import { hasRange, Op, unhandled } from '../../base/operations.js';
import { Flag, pollingWithoutDevice, RequestTable, type Wait, WaitMode } from '../../base/request.js';
import { nowNs, system } from '../../base/system.js';
import { formatSize } from '../../base/units.js';
import { Warnings } from '../../base/warnings.js';
import { DeviceModel } from '../../drive-model/model.js';
import { Schedule } from '../../drive-model/schedule.js';
import { type DriveSettings, parseDrive } from '../../drive-model/settings.js';
import { type Backend, type BackendOptions, type BackendStats, type Device, NO_DESCRIPTOR, READY } from '../backend.js';
import { MAX_TRANSFER_BYTES, SparseStore } from './store.js';
import { writeCountOf } from './write-count.js';

const loadTraceReader = onDemand(() => import('../../drive-model/trace/index.js'));

const { EIO, ENOMEM, ENOSPC } = constants.errno;

function defaultMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity) / 4;
}

/**
 * An emulated drive. A request's data moves as it is submitted, and its completion shows once the clock has reached
 * the model's time for it. A timer stands in for the interrupt, so no thread is needed and the wake-up is a real one.
 */
class SimBackend implements Backend {
  readonly table: RequestTable;
  readonly device: Device;
  readonly #model: DeviceModel;
  readonly #schedule: Schedule;
  readonly #store: SparseStore;
  readonly #system = system();
  #sleeps = 0;

  constructor(target: string, settings: DriveSettings, traceNs: Float64Array | undefined, options: BackendOptions) {
    this.table = new RequestTable(options.depth);
    this.device = {
      engine: 'sim',
      polling: pollingWithoutDevice(options.polling) === 'none' ? 'none' : 'device',
      sizeBytes: settings.sizeBytes,
      blockSize: settings.blockSize,
      direct: true,
      memoryAlignment: 1,
      maxTransferBytes: MAX_TRANSFER_BYTES,
      maxZeroesBytes: 2 ** 30,
      warnings: new Warnings(),
    };
    this.#model = new DeviceModel(settings, traceNs, settings.cliff && writeCountOf(target));
    this.#schedule = new Schedule(options.depth, settings);
    this.#store = new SparseStore(this.table, settings.memoryBytes ?? defaultMemoryBytes());
  }

  enter(submitCount: number, wait: Wait): number {
    const schedule = this.#schedule;
    wait.nowNs = nowNs();
    if (submitCount > 0) {
      for (let index = 0; index < submitCount; index++) this.#submit(this.table.submissions[index], wait);
      this.#store.settle();
      wait.nowNs = nowNs();
    }
    if (wait.mode === WaitMode.poll && schedule.size > 0) {
      const endNs = Math.min(schedule.nextDueNs, wait.untilNs);
      while (wait.nowNs < endNs) wait.nowNs = nowNs();
    } else if (wait.mode === WaitMode.sleep) {
      const endNs = schedule.wakeAtNs(wait, true);
      if (wait.nowNs < endNs && endNs < Infinity) {
        this.#system.sleepUntil(Math.ceil(endNs));
        this.#sleeps++;
        wait.nowNs = nowNs();
      }
    }
    return schedule.take(this.table.completions, wait);
  }

  arm(wait: Wait): number {
    wait.untilNs = Math.ceil(this.#schedule.wakeAtNs(wait, false));
    return wait.untilNs <= nowNs() ? READY : NO_DESCRIPTOR;
  }

  describe(result: number): Failure | undefined {
    if (result === -EIO)
      return { code: 'EIO', cause: 'the emulated drive failed it, as its errors setting asks', cure: null };
    if (result !== -ENOSPC) return undefined;
    const limit = formatSize(this.#store.limitBytes);
    return {
      code: 'ENOSPC',
      cause: `the emulated drive may hold ${limit} of data`,
      cure: 'trim some, or raise its memory setting',
    };
  }

  stats(): BackendStats {
    const details = { storedBytes: this.#store.usedBytes };
    return { wakeups: this.#sleeps, systemCalls: this.#sleeps, helperCpuNs: 0, details };
  }

  async close(): Promise<void> {
    this.#store.close();
  }

  #submit(slot: number, wait: Wait): void {
    const { ops, lengths, flags, results } = this.table;
    const op = ops[slot];
    this.#model.accept(op, lengths[slot], wait);
    this.#schedule.add(slot, (flags[slot] & Flag.quiet) === 0, this.#model, wait);
    // The result is set first, because a copy that fails may overwrite it at any time from here on.
    results[slot] = this.#model.failed ? -EIO : hasRange(op) ? lengths[slot] : 0;
    try {
      if (!this.#model.failed && !this.#perform(slot, op)) results[slot] = -ENOSPC;
    } catch {
      results[slot] = -ENOMEM;
    }
  }

  /** Returns false if the store has no room. */
  #perform(slot: number, op: Op): boolean {
    switch (op) {
      case Op.read:
        this.#store.read(slot);
        return true;
      case Op.write:
        return this.#store.write(slot);
      case Op.flush:
        return true;
      case Op.trim:
      case Op.writeZeroes:
        this.#store.trim(this.table.positions[slot], this.table.lengths[slot]);
        return true;
      default:
        return unhandled(op);
    }
  }
}

export function inputsOf(target: string): { role: string; path: string }[] {
  const path = parseDrive(target).tracePath;
  return path === undefined ? [] : [{ role: 'the trace', path }];
}

export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const settings = parseDrive(target);
  if (options.polling === 'hybrid') {
    throw unsupported(
      'hybrid polling is done by the kernel, which a sim: drive does not pass through',
      'use lhp or pas',
    );
  }
  if (settings.tracePath === undefined) return new SimBackend(target, settings, undefined, options);
  const { readTrace } = await loadTraceReader();
  const trace = readTrace(settings.tracePath, settings.traceColumn);
  return new SimBackend(target, settings, trace.latenciesNs, options);
}
