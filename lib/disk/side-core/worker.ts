// The side core's thread. It owns the real backend, and answers the calls of `CoreThread`.
import { readFileSync } from 'node:fs';
import { workerData } from 'node:worker_threads';
import type { Backend, Controls } from '../../backends/backend.js';
import { openBackend } from '../../backends/index.js';
import { explain, failureOf } from '../../base/errors.js';
import { system } from '../../base/system.js';
import { Bell } from './bell.js';
import type { CoreCall } from './channel.js';
import { CoreChannel, type CoreSetup, type Notice } from './channel.js';
import { Poller } from './poller.js';

const setup: CoreSetup = workerData;
const channel = new CoreChannel(setup.options.depth, setup.memory);
const ownerBell = new Bell(channel.ownerAsleep, setup.ownerFd);
const notify = (notice: Notice) => setup.port.postMessage(notice);
let opened: { backend: Backend; poller: Poller } | undefined;

/** The CPUs of the process's main thread. */
function processCpus(): number[] {
  try {
    const list = /^Cpus_allowed_list:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '';
    return [...list.matchAll(/(\d+)(?:-(\d+))?/g)].flatMap(([, first, last = first]) =>
      Array.from({ length: Number(last) - Number(first) + 1 }, (_, index) => Number(first) + index),
    );
  } catch {
    return [];
  }
}

/** A thread inherits its creator's CPUs. If the owner is pinned, polling there would take the CPU that it needs. */
function leaveOwnersCpu(): void {
  const owners = system().getAffinity();
  if (owners.length > 1) return;
  const others = processCpus().filter((cpu) => cpu !== owners[0]);
  if (others.length > 0) {
    system().setAffinity(others);
    return;
  }
  const cause = `the side core shares CPU ${owners[0]} with its disk's thread`;
  notify({ kind: 'warning', warning: { cause, cure: 'allow a second CPU, or drop sideCore' } });
}

async function open(): Promise<void> {
  leaveOwnersCpu();
  const backend = await openBackend(setup.target, setup.options);
  const poller = new Poller(backend, channel, setup, ownerBell);
  opened = { backend, poller };
  const { warnings: _, ...device } = backend.device;
  const controls = Object.keys(backend.controls ?? {}) as (keyof Controls)[];
  notify({ kind: 'opened', opened: { threadId: system().threadId(), device, controls, counters: poller.counters } });
  poller.run();
}

async function answer(call: CoreCall): Promise<void> {
  if (opened === undefined) return open();
  const { backend, poller } = opened;
  if (call.name === 'control') {
    const control = backend.controls?.[call.control];
    return control && Reflect.apply(control, undefined, call.args);
  }
  poller.close();
  return backend.close().finally(() => poller.sendWarnings());
}

setup.port.on('message', async ({ id, call }: { id: number; call: CoreCall }) => {
  try {
    await answer(call);
    notify({ kind: 'reply', id });
  } catch (error) {
    notify({ kind: 'reply', id, failure: failureOf(explain(error, `${call.name} of ${setup.target}`)) });
  }
  Atomics.sub(channel.openCalls, 0, 1);
});

// The owner may be in a blocking wait, where it would never hear of this thread's end from the event loop.
process.on('exit', () => {
  Atomics.store(channel.ended, 0, 1);
  ownerBell.ring();
});
