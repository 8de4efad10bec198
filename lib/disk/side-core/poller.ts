import type { Backend } from '../../backends/backend.js';
import { Flag, type Mark, Wait } from '../../base/request.js';
import { system, type Waker } from '../../base/system.js';
import { nextTurn } from '../../base/timers.js';
import { ExactModerator } from '../../policies/moderation/exact.js';
import { Bell } from './bell.js';
import type { CoreChannel, CoreSetup, Notice, Opened } from './channel.js';
import { SharedCounters } from './counters.js';

/** How long an idle side core polls before it sleeps: long enough for the owner to wake and submit again. */
const LINGER_NS = 200_000;
/** How often a busy side core publishes the backend's counters and its own CPU time, which costs it system calls. */
const PUBLISH_NS = 1e6;

/**
 * The polling loop that runs on the side core. It takes requests from the disk's thread (the owner) through shared
 * memory, submits them to the real backend, and polls for their completions. When `ExactModerator` decides that a drive
 * would raise an interrupt, the loop publishes the completions and wakes the owner. After `LINGER_NS` with nothing in
 * flight, it sleeps until the owner submits again.
 */
export class Poller {
  readonly #backend: Backend;
  readonly #channel: CoreChannel;
  readonly #moderator: ExactModerator;
  readonly #ownerBell: Bell;
  readonly #bell: Bell;
  readonly #waker: Waker;
  readonly #notify: (notice: Notice) => void;
  readonly #wait = new Wait();
  readonly #totals = SharedCounters.of({ systemCalls: 0, helperCpuNs: 0 });
  readonly #details: SharedCounters;
  readonly #tally: SharedCounters;
  #publishAtNs = 0;
  /** What the owner was last told of each failed result. */
  readonly #described = new Map<number, string | undefined>();
  #warningsSent = 0;
  #undelivered = 0;
  /** Counts the calls of `run` and `close`. Each cancels a `run` that was left for the next turn of the event loop. */
  #runs = 0;

  constructor(backend: Backend, channel: CoreChannel, setup: CoreSetup, ownerBell: Bell) {
    this.#backend = backend;
    this.#channel = channel;
    this.#moderator = new ExactModerator(setup.rules, setup.options.depth);
    this.#ownerBell = ownerBell;
    this.#bell = new Bell(channel.coreAsleep, setup.coreFd);
    this.#waker = new (system().Waker)(() => this.run());
    this.#notify = (notice) => setup.port.postMessage(notice);
    this.#details = SharedCounters.of(backend.stats().details ?? {});
    this.#tally = SharedCounters.of(this.#moderator.tally);
    this.#publish();
  }

  get counters(): Opened['counters'] {
    return { totals: this.#totals.layout, details: this.#details.layout, policy: this.#tally.layout };
  }

  /** Polls until the queue has been idle for a while, or until a call needs the event loop. */
  run(): void {
    const { openCalls, submissions } = this.#channel;
    const run = ++this.#runs;
    this.#bell.stopListening();
    this.#turn();
    for (let busyNs = this.#wait.nowNs; ; ) {
      const busy = this.#turn();
      if (busy) busyNs = this.#wait.nowNs;
      if (busy && Atomics.load(openCalls, 0) > 0) {
        nextTurn(() => run === this.#runs && this.run());
        return;
      }
      if (this.#wait.nowNs - busyNs < LINGER_NS) continue;
      this.#bell.listen();
      if (submissions.empty) break;
      this.#bell.stopListening();
    }
    this.#publish();
    this.#waker.arm(this.#bell.fd, Infinity);
  }

  close(): void {
    this.#runs++;
    this.#waker.close();
    this.#bell.close();
  }

  #publish(): void {
    const { systemCalls, helperCpuNs, details = {} } = this.#backend.stats();
    this.#totals.write({ systemCalls, helperCpuNs: helperCpuNs + system().threadUsage().cpuNs });
    this.#details.write(details);
    this.sendWarnings();
    this.#publishAtNs = this.#wait.nowNs + PUBLISH_NS;
  }

  /** Tells the owner of the backend's new warnings. */
  sendWarnings(): void {
    const { findings } = this.#backend.device.warnings;
    for (; this.#warningsSent < findings.length; this.#warningsSent++) {
      this.#notify({ kind: 'warning', warning: findings[this.#warningsSent] });
    }
  }

  /** One look at the owner's requests and at the queue. Returns false if there was nothing to do or to wait for. */
  #turn(): boolean {
    const table = this.#backend.table;
    const submitCount = this.#channel.submissions.take(table.submissions);
    for (let index = 0; index < submitCount; index++) this.#stage(table.submissions[index]);
    this.#undelivered += submitCount;

    const found = this.#backend.enter(submitCount, this.#wait);
    if (this.#undelivered === 0) return false;
    for (let index = 0; index < found; index++) this.#record(table.completions[index]);
    const count = this.#moderator.looked(table.completions, found, this.#wait);
    if (this.#wait.nowNs >= this.#publishAtNs) this.#publish();
    if (count > 0) {
      this.#undelivered -= count;
      this.#tally.write(this.#moderator.tally);
      this.sendWarnings();
      this.#channel.completions.push(table.completions, count);
      this.#ownerBell.ring();
    }
    return true;
  }

  #stage(slot: number): void {
    const from = this.#channel.table;
    const to = this.#backend.table;
    to.copyRequest(from, slot);
    to.flags[slot] = (from.flags[slot] | Flag.quiet) & ~Flag.blocking;
    to.files[slot] = this.#backend.file ?? 0;
    this.#moderator.submitted(slot, from.ops[slot], from.lengths[slot], from.marks[slot] as Mark);
  }

  #record(slot: number): void {
    const result = this.#backend.table.results[slot];
    this.#channel.table.results[slot] = result;
    if (result >= 0) return;
    const failure = this.#backend.describe?.(result);
    if (failure?.cause === this.#described.get(result)) return;
    this.#described.set(result, failure?.cause);
    this.#notify({ kind: 'failure', result, failure });
  }
}
