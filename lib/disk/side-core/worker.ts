// The side core's thread. It owns the real backend, and answers the calls of `CoreThread`.
import { readFileSync } from 'node:fs';
import { workerData } from 'node:worker_threads';
import type { Backend } from '../../backends/backend.js';
import { openBackend } from '../../backends/index.js';
import { explain } from '../../base/errors.js';
import { system } from '../../base/system.js';
import { Bell } from './bell.js';
import { type Call, Channel, type Notice, type Setup } from './channel.js';
import { Poller } from './poller.js';

const setup: Setup = workerData;
const channel = new Channel(setup.options.depth, setup.memory);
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
  const text = `the side core shares CPU ${owners[0]} with its disk's thread; allow a second CPU, or drop sideCore`;
  notify({ kind: 'warning', text });
}

async function open(): Promise<void> {
  leaveOwnersCpu();
  const backend = await openBackend(setup.target, setup.options);
  const poller = new Poller(backend, channel, setup, ownerBell);
  opened = { backend, poller };
  notify({ kind: 'opened', device: { ...backend.device, warnings: [] }, resizable: backend.file !== undefined });
  poller.sendWarnings();
  poller.run();
}

async function answer(call: Call): Promise<void> {
  if (opened === undefined) return open();
  const { backend, poller } = opened;
  if (call.name === 'truncate') return backend.file?.truncate(call.sizeBytes);
  if (call.name === 'preallocate') return backend.file?.preallocate(call.position, call.length);
  notify({ kind: 'figures', figures: poller.figures() });
  if (call.name === 'close') {
    poller.close();
    return backend.close();
  }
  Atomics.add(channel.statsServed, 0, 1);
  Atomics.notify(channel.statsServed, 0);
}

setup.port.on('message', async ({ id, call }: { id: number; call: Call }) => {
  try {
    await answer(call);
    notify({ kind: 'reply', id });
  } catch (error) {
    const { code, message } = explain(error, `${call.name} of ${setup.target}`);
    notify({ kind: 'reply', id, failure: { code, text: message } });
  }
  Atomics.sub(channel.openCalls, 0, 1);
});

// The owner may be in a blocking wait, where it would never hear of this thread's end from the event loop.
process.on('exit', () => {
  Atomics.store(channel.ended, 0, 1);
  ownerBell.ring();
});
