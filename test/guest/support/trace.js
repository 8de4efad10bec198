import assert from 'node:assert/strict';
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
    if (event.startsWith('syscalls/')) {
      const enabled = fs.readFileSync(`${TRACING}/set_event`, 'utf8');
      assert.match(enabled, /sys_enter_reboot/, `switching ${event} could panic a guest booted without tracesCalls`);
    }
    set(`events/${event}/enable`, '1');
    after(() => set(`events/${event}/enable`, '0'));
  }
  return async (body) => {
    set('trace', '');
    await body();
    return fs.readFileSync(`${TRACING}/trace`, 'utf8');
  };
}
