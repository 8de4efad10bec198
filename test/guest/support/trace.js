import fs from 'node:fs';
import { run } from './system.js';

const TRACING = '/sys/kernel/tracing';

/**
 * Turns on the kernel's tracepoints, such as 'nvme/nvme_setup_cmd', for the length of a test. It returns a function
 * that runs a body, and resolves to the text of the events during it.
 */
export function traceEvents(events, after) {
  const set = (file, value) => fs.writeFileSync(`${TRACING}/${file}`, value);
  if (!fs.existsSync(`${TRACING}/trace`)) run('mount', '-t', 'tracefs', 'none', TRACING);
  for (const event of events) {
    set(`events/${event}/enable`, '1');
    after(() => set(`events/${event}/enable`, '0'));
  }
  return async (body) => {
    set('trace', '');
    await body();
    return fs.readFileSync(`${TRACING}/trace`, 'utf8');
  };
}
