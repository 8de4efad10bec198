import { constants } from 'node:os';
import type { Controls } from '../../backends/backend.js';
import { type Backend, type BackendOptions, type BackendStats, type Device, READY } from '../../backends/backend.js';
import type { Failure } from '../../base/errors.js';
import { explain } from '../../base/errors.js';
import { type RequestTable, type Wait, WaitMode } from '../../base/request.js';
import { nowNs, system } from '../../base/system.js';
import type { SideCoreChoice } from '../../policies/moderation/choice.js';
import type { Rules } from '../../policies/moderation/rules.js';
import type { Policy } from '../../policies/policy.js';
import { closeListeners } from '../memory/pool.js';
import { Bell } from './bell.js';
import type { Opened } from './channel.js';
import { CoreChannel } from './channel.js';
import { CoreThread } from './core-thread.js';
import { SharedCounters } from './counters.js';
import { sideCoreThreadIds } from './thread-ids.js';

/** The result given to each request that was still in flight when the side core's thread ended. */
const LOST = -constants.errno.ECANCELED;

/** What the disk's thread holds of a side core. */
interface CoreConnection {
  readonly channel: CoreChannel;
  readonly bell: Bell;
  readonly coreBell: Bell;
  readonly thread: CoreThread;
}

/**
 * Stands in, on the disk's thread, for the backend that a side core owns. It sees only what that core delivers.
 * It must have even the optional members, so that a new member of `Backend` does not compile until it is forwarded.
 */
class SideCoreBackend implements Record<keyof Backend, unknown>, Backend {
  readonly table: RequestTable;
  readonly device: Device;
  readonly controls: Controls;
  /** Admin commands are sent through a backend that is opened for them, and never through a disk. */
  readonly admin = undefined;
  /** The side core fills it in. */
  readonly file = undefined;
  readonly #totals: SharedCounters<'systemCalls' | 'helperCpuNs'>;
  readonly #details: SharedCounters;
  readonly #link: CoreConnection;
  readonly #threadId: number;
  readonly #bellFds: Int32Array;
  readonly #inFlight: Uint8Array;
  readonly #wakeCore = () => this.#link.coreBell.ring();
  #wakeups = 0;

  constructor(link: CoreConnection, { threadId, device, controls, counters }: Opened) {
    const { channel, bell, thread } = link;
    this.#link = link;
    this.#threadId = threadId;
    sideCoreThreadIds.add(threadId);
    this.table = channel.table;
    this.device = { ...device, warnings: thread.warnings };
    this.#bellFds = Int32Array.of(bell.fd);
    this.#inFlight = new Uint8Array(this.table.depth);
    closeListeners.add(this.#wakeCore);
    this.#totals = new SharedCounters(counters.totals);
    this.#details = new SharedCounters(counters.details);
    const forward =
      (control: keyof Controls) =>
      (...args: unknown[]) =>
        thread.call({ name: 'control', control, args });
    this.controls = Object.fromEntries(controls.map((control) => [control, forward(control)]));
  }

  enter(submitCount: number, wait: Wait): number {
    const { channel, bell, coreBell, thread } = this.#link;
    const { submissions, completions } = this.table;
    if (submitCount > 0) {
      for (let index = 0; index < submitCount; index++) this.#inFlight[submissions[index]] = 1;
      channel.submissions.push(submissions, submitCount);
      coreBell.ring();
    }
    if (wait.mode !== WaitMode.look && this.arm() !== READY) {
      system().waitReadable(this.#bellFds, wait.untilNs);
      this.#wakeups++;
    }
    bell.stopListening();
    wait.nowNs = nowNs();
    const count = channel.completions.take(completions);
    for (let index = 0; index < count; index++) this.#inFlight[completions[index]] = 0;
    return count === 0 && thread.ended ? this.#failAll() : count;
  }

  arm(): number {
    const { channel, bell, thread } = this.#link;
    bell.listen();
    return channel.completions.empty && !thread.ended ? bell.fd : READY;
  }

  describe(result: number): Failure | undefined {
    const { thread } = this.#link;
    return result === LOST && thread.ended ? thread.endFailure() : thread.describe(result);
  }

  stats(): BackendStats {
    // A thread that blocks has no other time at which to learn of the side core's warnings.
    this.#link.thread.catchUp();
    return { wakeups: this.#wakeups, ...this.#totals.read(), details: this.#details.read() };
  }

  async close(): Promise<void> {
    closeListeners.delete(this.#wakeCore);
    sideCoreThreadIds.delete(this.#threadId);
    try {
      if (!this.#link.thread.ended) await this.#link.thread.call({ name: 'close' });
    } finally {
      await disconnect(this.#link);
    }
  }

  #failAll(): number {
    let count = 0;
    for (let slot = this.#inFlight.indexOf(1); slot >= 0; slot = this.#inFlight.indexOf(1, slot)) {
      this.#inFlight[slot] = 0;
      this.table.results[slot] = LOST;
      this.table.completions[count++] = slot;
    }
    return count;
  }
}

function connect(target: string, options: BackendOptions, rules: Rules): CoreConnection {
  const channel = new CoreChannel(options.depth);
  const bell = new Bell(channel.ownerAsleep);
  const coreBell = new Bell(channel.coreAsleep);
  const setup = { target, options, rules, memory: channel.memory, ownerFd: bell.fd, coreFd: coreBell.fd };
  return { channel, bell, coreBell, thread: new CoreThread(channel, setup, () => bell.ring()) };
}

async function disconnect({ thread, bell, coreBell }: CoreConnection): Promise<void> {
  await thread.stop();
  bell.close();
  coreBell.close();
}

/** Opens `target` on a new thread, which polls its queue and wakes this one only when the policy fires an interrupt. */
export async function openOnSideCore(
  target: string,
  options: BackendOptions,
  choice: SideCoreChoice,
): Promise<{ backend: Backend; activePolicy: Policy }> {
  let link: CoreConnection | undefined;
  try {
    link = connect(target, options, choice.rules);
    const { thread } = link;
    await thread.call({ name: 'open' });
    const { opened } = thread;
    if (opened === undefined) throw new Error('it named no device');
    const tally = new SharedCounters(opened.counters.policy);
    return { backend: new SideCoreBackend(link, opened), activePolicy: choice.create(options, () => tally.read()) };
  } catch (error) {
    if (link !== undefined) await disconnect(link);
    throw explain(error, `cannot start a side core for ${target}`);
  }
}
