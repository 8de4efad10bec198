import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { system } from '#lib/base/system.js';

/** Runs `body` while `count` threads spin on a CPU. */
export async function besideBusyThreads<T>(count: number, cpu: number, body: () => Promise<T>): Promise<T> {
  const before = system().getAffinity();
  // A new thread inherits this one's CPUs.
  system().setAffinity([cpu]);
  const rivals = Array.from({ length: count }, () => new Worker('for (;;);', { eval: true }));
  system().setAffinity(before);
  try {
    await Promise.all(rivals.map((rival) => once(rival, 'online')));
    return await body();
  } finally {
    await Promise.all(rivals.map((rival) => rival.terminate()));
  }
}
