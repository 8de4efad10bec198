// Modules that load at their first use.
import { AsyncResource } from 'node:async_hooks';
import { closeSync, openSync } from 'node:fs';
import { codeOf, DESCRIPTORS_CURE, explain } from './errors.js';

/** Node reads the files of one import at the same time, and this is enough for all that `open()` loads. */
const DESCRIPTORS = 16;

function checkDescriptors(count: number): void {
  const held: number[] = [];
  try {
    while (held.length < count) held.push(openSync(new URL(import.meta.url), 'r'));
  } catch (error) {
    if (codeOf(error) !== 'EMFILE' && codeOf(error) !== 'ENFILE') return;
    throw explain(error, 'cannot load the part of qpair that this call needs', { EMFILE: DESCRIPTORS_CURE });
  } finally {
    for (const fd of held) closeSync(fd);
  }
}

/**
 * Wraps a dynamic import. Node remembers an import that failed for as long as the thread lives, so one is not tried
 * while the process is short of descriptors. The call then rejects, and a later one can succeed. `descriptors` is how
 * many must be free.
 */
export function onDemand<Module>(load: () => Promise<Module>, descriptors = DESCRIPTORS): () => Promise<Module> {
  let loading: Promise<Module> | undefined;
  // A module lasts for good, and must not keep the `AsyncLocalStorage` store of the call that happened to load it.
  const begin = AsyncResource.bind(async () => {
    checkDescriptors(descriptors);
    loading = load();
    return loading;
  });
  return () => loading ?? begin();
}
