import { setTimeout as sleep } from 'node:timers/promises';
import { DurabilityRule } from './durability.js';
import { Lane } from './lane.js';
import { Zone } from './zone.js';

const LANES = 16;
const ZONE_BYTES = 128 << 10;
const STEPS_PER_ROUND = 40;
export const LOAD_BYTES = LANES * ZONE_BYTES;

export function newCounts() {
  return {
    requests: 0,
    givenUp: 0,
    injectedErrors: 0,
    disksUnableToFlush: 0,
    sharedSpans: 0,
    collections: 0,
    openings: 0,
    terminatedWorkers: 0,
  };
}

/** Many lanes at once on `LOAD_BYTES` of a target. What it knows of the bytes outlives any one open disk. */
export class Load {
  #subject;
  #counts;
  #zones;
  #filled = false;
  #durability;

  constructor(subject, position, counts) {
    this.#subject = subject;
    this.#counts = counts;
    this.#zones = Array.from(
      { length: LANES },
      (_, index) => new Zone(position + index * ZONE_BYTES, ZONE_BYTES, subject.keeps !== 'nothing'),
    );
  }

  /** Checks what the last disk left, or writes every byte if nothing is known to be there. */
  async attach(disk, dice) {
    this.#durability = new DurabilityRule(disk.info);
    if (this.#filled && this.#subject.keeps === 'always') return this.#verify(disk);
    for (const zone of this.#zones) dice.fill(zone.bytes);
    await Promise.all(this.#zones.map((zone) => this.#retry(() => disk.write(zone.bytes, zone.position))));
    this.#filled = true;
  }

  /** `alongside` is other work on the disk, which must end before a batch can take its queue. */
  async round(disk, dice, alongside) {
    const shared = { disk, faults: this.#subject.faults, counts: this.#counts, durability: this.#durability };
    const lanes = this.#zones.map((zone) => new Lane({ ...shared, zone, dice: dice.fork() }).run(STEPS_PER_ROUND));
    await Promise.all([...lanes, alongside, dice.oneIn(2) && this.#collect(dice)]);
    if (this.#durability.hasFailed) this.#counts.disksUnableToFlush++;
    // Requests that were given up are still with the device.
    while (disk.stats().inFlight + disk.stats().waiting > 0) await sleep(1);
    await this.#verify(disk);
  }

  async #collect(dice) {
    await sleep(1);
    globalThis.gc({ type: dice.oneIn(4) ? 'major' : 'minor' });
    this.#counts.collections++;
  }

  /** Reads every byte through the batch interface. */
  async #verify(disk) {
    const buffer = disk.allocate(LOAD_BYTES);
    const parts = this.#zones.map((_, index) => buffer.subarray(index * ZONE_BYTES, (index + 1) * ZONE_BYTES));
    const batch = disk.batch();
    try {
      for (let unread = [...this.#zones.keys()]; unread.length > 0; ) {
        const turn = unread.splice(0, disk.info.depth);
        for (const [slot, index] of turn.entries()) batch.read(slot, parts[index], this.#zones[index].position);
        while (batch.inFlight > 0) batch.wait();
        for (const [slot, index] of turn.entries()) {
          try {
            batch.result(slot);
          } catch (error) {
            this.#forgive(error);
            unread.push(index);
          }
        }
      }
    } finally {
      batch.close();
    }
    for (const [index, zone] of this.#zones.entries()) zone.settle(parts[index]);
    disk.release(buffer);
  }

  #retry(request) {
    return request().catch((error) => {
      this.#forgive(error);
      return this.#retry(request);
    });
  }

  #forgive(error) {
    if (!this.#subject.faults.includes(error.code)) throw error;
    this.#counts.injectedErrors++;
  }
}
