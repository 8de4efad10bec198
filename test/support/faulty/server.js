// server.js FOLDER OWNER_PID SIZE_BYTES BLOCK_BYTES: serves FOLDER/fuse/data, and FOLDER/fuse/control beside it.
import { mkdirSync, readFileSync, writeSync } from 'node:fs';
import { Drive } from './drive.js';
import { serveFiles } from './fuse.js';
import { TWIN_NAMES } from './host.js';

const PF_EXITING = 0x4;
const SIGKILL_BIT = 1 << 8;

const [folder, ...numbers] = process.argv.slice(2);
const [owner, sizeBytes, blockBytes] = numbers.map(Number);

// An orderly exit would wait for the thread that reads /dev/fuse. The kernel fails all that is in flight.
const stop = () => process.kill(process.pid, 'SIGKILL');

/** A killed process keeps its descriptors while it waits for a paused request, so a pipe would not tell of its end. */
function ownerIsEnding() {
  try {
    const fields = readFileSync(`/proc/${owner}/stat`, 'utf8').split(') ').at(-1).split(' ');
    const [flags, pendingSignals] = [Number(fields[6]), Number(fields[28])];
    return (flags & PF_EXITING) !== 0 || (pendingSignals & SIGKILL_BIT) !== 0;
  } catch {
    return true;
  }
}

process.on('uncaughtException', (error) => {
  try {
    writeSync(2, `${error.stack}\n`);
  } finally {
    stop();
  }
});

const drive = new Drive(sizeBytes, blockBytes);
const commands = { ...drive.commands, stop: () => setImmediate(stop) };
const control = {
  size: () => 0,
  resize() {},
  read: (position, length) => Buffer.from(JSON.stringify(drive.state())).subarray(position, position + length),
  write(_position, data) {
    const [name, argument] = JSON.parse(data);
    commands[name](argument);
    return data.length;
  },
};

mkdirSync(`${folder}/fuse`, { recursive: true, mode: 0o700 });
const twins = Object.fromEntries(TWIN_NAMES.map((name) => [name, drive]));
serveFiles(`${folder}/fuse`, { data: drive, control, ...twins });
setInterval(() => ownerIsEnding() && stop(), 100);
writeSync(1, 'mounted\n');
