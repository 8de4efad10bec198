import { setTimeout as sleep } from 'node:timers/promises';
import { Dice } from '../../soak/dice.js';
import { Medium } from './medium.js';

/** A file for serveFiles() that misbehaves on command. ../faulty-device.js describes the commands. */
export class Drive {
  #medium;
  #blockBytes;
  #delay;
  #failure;
  #shortage;
  #pause;
  #cut;
  #held = [];
  #counts = { read: 0, write: 0, flush: 0, trim: 0, failed: 0 };
  #powered = true;

  constructor(sizeBytes, blockBytes) {
    this.#medium = new Medium(sizeBytes);
    this.#blockBytes = blockBytes;
  }

  commands = {
    slow: (delay) => {
      this.#delay = delay;
    },
    fail: (failure) => {
      this.#failure = failure;
    },
    shorten: (shortage) => {
      this.#shortage = shortage;
    },
    pause: ({ ops, atMostMs }) => {
      clearTimeout(this.#pause?.timer);
      this.#pause = { ops, timer: setTimeout(this.commands.resume, atMostMs) };
    },
    resume: () => {
      clearTimeout(this.#pause?.timer);
      this.#pause = undefined;
      this.commands.step();
    },
    step: () => {
      for (const release of this.#held.splice(0)) release();
    },
    heal: () => {
      this.#delay = this.#failure = this.#shortage = this.#cut = undefined;
      this.commands.resume();
    },
    cutPower: (cut) => {
      this.#cut = cut;
      if (cut.afterRequests === 0) this.#losePower();
    },
    restorePower: () => {
      this.#powered = true;
    },
  };

  state() {
    return { ...this.#counts, held: this.#held.length, paused: this.#pause !== undefined, powered: this.#powered };
  }

  size() {
    return this.#medium.size;
  }

  resize(size) {
    this.#medium.resize(size);
  }

  read(position, length) {
    return this.#serve('read', position, length, (bytes) => this.#medium.read(position, bytes));
  }

  write(position, data) {
    return this.#serve('write', position, data.length, (bytes) => {
      this.#medium.write(position, data.subarray(0, bytes));
      return bytes;
    });
  }

  trim(position, length) {
    return this.#serve('trim', position, length, () => this.#medium.trim(position, length));
  }

  flush() {
    const { changes } = this.#medium;
    return this.#serve('flush', 0, Number.POSITIVE_INFINITY, () => this.#medium.flush(changes));
  }

  /** If `op` is paused, a promise of its release. */
  hold(op) {
    return this.#pause?.ops.includes(op) ? new Promise((release) => this.#held.push(release)) : undefined;
  }

  async #serve(op, position, length, carryOut) {
    const held = this.hold(op);
    if (held) await held;
    if (this.#delay?.ops.includes(op)) await sleep(this.#delay.ms);
    if (this.#cut && op !== 'read' && this.#cut.afterRequests-- === 0) this.#losePower();
    const code = this.#powered ? this.#failureOf(op, position, length) : 'EIO';
    this.#counts[code ? 'failed' : op]++;
    if (code) throw code;
    return carryOut(this.#shortage?.ops.includes(op) ? Math.min(length, this.#shortage.bytes) : length);
  }

  #failureOf(op, position, length) {
    const failure = this.#failure;
    if (!failure?.ops.includes(op) || position >= failure.end || position + length <= failure.start) return undefined;
    if (--failure.times === 0) this.#failure = undefined;
    return failure.code;
  }

  #losePower() {
    this.#medium.losePower(new Dice(this.#cut.seed), this.#cut.keep, this.#blockBytes);
    this.#powered = false;
    this.commands.heal();
  }
}
