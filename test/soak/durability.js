import assert from 'node:assert/strict';
import { FILE_ENGINES } from '../support/engines.js';

/** The rule for one open disk: once a flush has failed, no later flush or durable write succeeds. */
export class DurabilityRule {
  #failure;
  #coversWrites;

  /** On a file or a block device, the kernel's report of lost data can also go to a durable write. */
  constructor({ engine }) {
    this.#coversWrites = FILE_ENGINES.includes(engine);
  }

  /** Runs a request of the kind 'flush' or 'durable write'. `faults` are the codes that show a failed device. */
  async follow(kind, faults, request) {
    const earlier = this.#failure;
    try {
      await request();
    } catch (error) {
      if (faults.includes(error.code) && (kind === 'flush' || this.#coversWrites)) this.#failure ??= kind;
      throw error;
    }
    assert.equal(earlier, undefined, `a ${kind} succeeded after a ${earlier} had failed on the same disk`);
  }

  get hasFailed() {
    return this.#failure !== undefined;
  }
}
