import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { messageOf, QpairError } from './errors.js';
import { checkRuntime } from './os/runtime.js';

let loaded: unknown;

/**
 * The add-on, loaded at first use. Each caller declares the `Part` of it that it needs, beside its own code.
 * Its functions throw plain errors with an `errno`: pass them through `explain`.
 */
export function addon<Part>(): Part {
  checkRuntime();
  try {
    loaded ??= createRequire(import.meta.url)('node-gyp-build')(fileURLToPath(new URL('../..', import.meta.url)));
  } catch (cause) {
    const reason = messageOf(cause).split('\n')[0];
    throw new QpairError('ERR_QPAIR_ADDON', `qpair's add-on did not load (${reason})`, {
      cure: 'install a C++ compiler and run "npm rebuild qpair" with scripts allowed',
      cause,
    });
  }
  return loaded as Part;
}
