// A polled request that nobody polls for is found by the NVMe driver's timeout, which says so in the kernel's log.
import fs from 'node:fs';
import { setQueueAttribute } from './system.js';

/** Far longer than any request takes under emulation, and far shorter than the driver's 30 s. */
const TIMEOUT_MS = 4000;

function newLines(log) {
  const record = Buffer.alloc(8192);
  const lines = [];
  for (;;) {
    try {
      lines.push(record.toString('utf8', 0, fs.readSync(log, record)).split('\n')[0]);
    } catch (error) {
      if (error.code === 'EAGAIN') return lines;
      throw error;
    }
  }
}

/**
 * Shortens a drive's timeout for the length of a test. Returns a function that counts the timeouts since its last call.
 */
export function watchTimeouts(drive, after) {
  setQueueAttribute(drive, 'io_timeout', TIMEOUT_MS, after);
  const log = fs.openSync('/dev/kmsg', fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  after(() => fs.closeSync(log));
  newLines(log);
  return () => newLines(log).filter((line) => /nvme.*timeout/.test(line)).length;
}
