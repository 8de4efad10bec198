// Node's pool finishes the writes that it has been given as the process exits, and so does qpair's. No promise settles
// by then, so whatever is waiting for one must be handed over first.

/** What hands over the rest of each write that has started, and after those what starts the calls that wait. */
export const atExit = { started: new Set<() => void>(), waiting: new Set<() => void>() };

/** From the event `exit` on, a call must not wait. */
export let isExiting = false;

export function watchForExit(): void {
  process.on('exit', () => {
    isExiting = true;
    for (const duty of [...atExit.started, ...atExit.waiting]) duty();
  });
}
