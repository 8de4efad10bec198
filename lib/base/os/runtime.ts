// Deno and Bun load the add-on, but it sleeps on libuv's poll handles, and neither runs on libuv. At the first request
// that has to wait, Deno crashes, and Bun may never wake.
import { QpairError } from '../errors.js';

const OTHER_RUNTIMES = { deno: 'Deno', bun: 'Bun' };

const other = Object.entries(OTHER_RUNTIMES).find(([key]) => process.versions[key] !== undefined);

/** Throws `ERR_QPAIR_ADDON` unless this is Node. Each entry point calls it before it touches a file or the network. */
export function checkRuntime(): void {
  if (other === undefined) return;
  const [key, name] = other;
  const cause = "its add-on waits for I/O in Node's event loop, libuv, which that runtime only imitates";
  throw new QpairError('ERR_QPAIR_ADDON', `qpair cannot run on ${name} ${process.versions[key]}: ${cause}`, {
    cure: 'run the program with Node',
  });
}
