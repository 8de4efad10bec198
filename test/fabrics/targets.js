import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { CLI } from '../support/child.js';

export const MEMORY = 'sim:latency=0,size=16m';

/** Runs `qpair serve` on a free port, unless `args` names one. A blocking host needs its target in another process. */
export async function spawnTarget(...args) {
  const child = spawn(process.execPath, [CLI, 'serve', '--port=0', '--output-format=json', ...args]);
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  const exited = once(child, 'close').then(([status, signal]) => ({ status, signal, stderr }));
  for await (const line of createInterface(child.stdout)) {
    const stop = (signal = 'SIGTERM') => {
      child.kill(signal);
      return exited;
    };
    return { ...JSON.parse(line), child, stop };
  }
  throw new Error(`qpair serve did not start: ${(await exited).stderr}`);
}

/** A disk in memory that logs each call, and holds it back for as long as `gate` is pending. */
export class StubDisk {
  info = { target: 'stub', size: 4 << 20, blockSize: 512 };
  bytes = Buffer.alloc(this.info.size);
  log = [];
  gate = undefined;
  allocatedBytes = 0;

  /** Returns the function that lets the calls through again. */
  hold() {
    let open;
    this.gate = new Promise((resolve) => (open = resolve));
    return open;
  }

  allocate(bytes) {
    this.allocatedBytes += bytes;
    return Buffer.alloc(bytes);
  }

  release(buffer) {
    this.allocatedBytes -= buffer.length;
  }

  async #call(entry, length) {
    if (length === 0) return;
    this.log.push(entry);
    await this.gate;
  }

  async read(buffer, position) {
    await this.#call(`read ${position}`, buffer.length);
    return this.bytes.copy(buffer, 0, position);
  }

  async write(buffer, position, options) {
    await this.#call(`${options?.durable ? 'durable ' : ''}write ${position}`, buffer.length);
    this.bytes.set(buffer, position);
    return buffer.length;
  }

  flush() {
    return this.#call('flush');
  }

  trim(position, length) {
    return this.#call(`trim ${position} ${length}`);
  }

  async ready() {}
}

/** The same, with the one method that a served disk may lack. */
export class ZeroingDisk extends StubDisk {
  async writeZeroes(position, length, options) {
    this.log.push(`${options?.durable ? 'durable ' : ''}zeroing of ${length} at ${position}`);
    await this.gate;
    this.bytes.fill(0, position, position + length);
  }
}
