// Modules that load at their first use.
import { closeSync, openSync } from 'node:fs';
import { codeOf, DESCRIPTORS_CURE, explain } from './errors.js';

/** Node reads the files of one import at the same time, and this is enough for the largest of ours. */
const DESCRIPTORS = 16;

function checkDescriptors(): void {
  const held: number[] = [];
  try {
    while (held.length < DESCRIPTORS) held.push(openSync(new URL(import.meta.url), 'r'));
  } catch (error) {
    if (codeOf(error) !== 'EMFILE' && codeOf(error) !== 'ENFILE') return;
    throw explain(error, 'cannot load the part of qpair that this target needs', { EMFILE: DESCRIPTORS_CURE });
  } finally {
    for (const fd of held) closeSync(fd);
  }
}

/**
 * Wraps a dynamic import. Node remembers an import that failed for as long as the thread lives, so one is not tried
 * while the process is short of descriptors. The call then rejects, and a later one can succeed.
 */
export function onDemand<Module>(load: () => Promise<Module>): () => Promise<Module> {
  let loading: Promise<Module> | undefined;
  const begin = async () => {
    checkDescriptors();
    loading = load();
    return loading;
  };
  return () => loading ?? begin();
}
