// Batches PDUs into freights, as PINoF (Performance Isolated remote storage access for NVMe-over-Fabrics) does. A
// connection has two lanes, one for PDUs without data and one for PDUs with data, and each lane fills one freight at a
// time. This module decides which lane a PDU takes and when a freight is sent. It does no I/O and reads no clock.
import { type Clock, Mark } from '../base/request.js';
import type { Batching } from './batching.js';
import { Loans } from './loans.js';
import { MAX_PDU_BYTES, viewOf } from './pdu.js';

/**
 * The class of a PDU, which decides its lane and its weight. A read's response is classed as `data`, so that it cannot
 * overtake the data that it completes. That data is then `leading`, which weighs nothing, so the two count as one.
 */
export const Cargo = { command: 0, r2t: 1, response: 2, data: 3, leading: 4 } as const;
export type Cargo = (typeof Cargo)[keyof typeof Cargo];

/** The PDUs and freights that have left, the latter by their reason. */
export class FreightCounts {
  pdus = 0;
  /** The next PDU did not fit. */
  size = 0;
  /** Its PDUs reached the lane's degree. */
  degree = 0;
  timer = 0;
  /** Nothing more could join it. */
  idle = 0;
  urgent = 0;
  barrier = 0;
}
type Reason = Exclude<keyof FreightCounts, 'pdus'>;

/** One lane's PDUs, end to end in `bytes`, but for the payloads that are in `loans`. */
export class Freight {
  readonly bytes: Buffer;
  readonly view: DataView;
  readonly loans: Loans;
  readonly maxBytes: number;
  readonly degree: number;
  readonly timerNs: number;
  /** How many of `bytes` are in use. */
  length = 0;
  pdus = 0;
  weight = 0;
  urgent = false;
  dueNs = Infinity;

  constructor(maxBytes: number, degree: number, timerNs: number, largestLoadBytes: number) {
    this.bytes = Buffer.alloc(Math.max(maxBytes, largestLoadBytes));
    this.view = viewOf(this.bytes);
    this.loans = new Loans(this.bytes);
    this.maxBytes = maxBytes;
    this.degree = degree;
    this.timerNs = timerNs;
  }

  /** What it puts on the wire. */
  get sizeBytes(): number {
    return this.length + this.loans.bytes;
  }

  clear(): void {
    if (this.loans.count > 0) this.loans.clear();
    this.length = 0;
    this.pdus = 0;
    this.weight = 0;
    this.urgent = false;
    this.dueNs = Infinity;
  }
}

export interface Carrier {
  /** Takes the bytes of one freight, or of two in this order, as one send. */
  carry(first: Freight, second?: Freight): void;
}

/** More than any PDU without data. */
const SMALL_PDU_BYTES = 256;
/** Into how many sends a load is split, and the fewest PDUs that are worth one. */
const LOAD_SHARES = 4;
const MIN_SHARE_PDUS = 2;
/** Payloads of this many bytes keep the other side busy by themselves, so a freight that has them is not split. */
const UNSPLIT_BYTES = 64 * 1024;
/** A load that is too large to be split. It is a small integer for V8. */
export const WHOLE_LOAD = 2 ** 29;

/**
 * The freights of one connection. Its owner works in turns: `reserve`, write and `loaded` for each PDU that is ready,
 * then `settle`. It must settle again by `dueNs`.
 */
export class Freights {
  readonly sendsEarly: boolean;
  readonly #carrier: Carrier;
  readonly #counts: FreightCounts;
  readonly #commands: Freight;
  readonly #data: Freight;
  readonly #weights: readonly number[];
  readonly #splitsLoad: boolean;
  /** How many PDUs may wait in both lanes together. */
  #maxWaiting = WHOLE_LOAD;
  #barrier = false;

  constructor(batching: Batching, carrier: Carrier, counts: FreightCounts) {
    const { name, commandBytes, commandDegree, commandTimerNs, dataBytes, dataDegree, dataTimerNs } = batching;
    this.sendsEarly = batching.sendEarly;
    this.#splitsLoad = batching.splitsLoad;
    this.#carrier = carrier;
    this.#counts = counts;
    this.#data = new Freight(dataBytes, name === 'none' ? 1 : dataDegree, dataTimerNs, MAX_PDU_BYTES + SMALL_PDU_BYTES);
    const twoLanes = name === 'pinof';
    this.#commands = twoLanes ? new Freight(commandBytes, commandDegree, commandTimerNs, SMALL_PDU_BYTES) : this.#data;
    this.#weights = twoLanes ? [1, batching.r2tWeight, batching.responseWeight, 1, 0] : [1, 1, 1, 1, 1];
  }

  /** When the first timer ends; Infinity if none runs. */
  get dueNs(): number {
    return Math.min(this.#commands.dueNs, this.#data.dueNs);
  }

  /** The PDUs that have not left. */
  get waiting(): number {
    return this.#data.pdus + (this.#commands === this.#data ? 0 : this.#commands.pdus);
  }

  /** How many payloads have not left. They are the last so many that were lent. */
  get loans(): number {
    return this.#data.loans.count;
  }

  /** Sends the payloads that are on loan now, because an owner needs its memory back. */
  returnLoans(): void {
    if (this.loans > 0) this.#send(this.#data, 'urgent');
  }

  /**
   * Says how many requests the host keeps in flight. If all of them travelled in one send, the host and the target would
   * take turns to sleep, so a send is kept to a share of them.
   */
  noteLoad(requests: number): void {
    if (this.#splitsLoad) this.#maxWaiting = Math.max(MIN_SHARE_PDUS, Math.ceil(requests / LOAD_SHARES));
  }

  /** Returns the freight to write `bytes` of PDU in, at its `length`. A PDU that is larger than its lane goes alone. */
  reserve(cargo: Cargo, bytes: number): Freight {
    const freight = this.#laneOf(cargo);
    if (freight.length > 0 && freight.sizeBytes + bytes > freight.maxBytes) this.#send(freight, 'size');
    return freight;
  }

  /** Takes on the PDU that was just written. `bytes` leaves out a payload that is on loan. */
  loaded(cargo: Cargo, bytes: number, mark: Mark): void {
    const freight = this.#laneOf(cargo);
    freight.length += bytes;
    freight.pdus++;
    freight.weight += this.#weights[cargo];
    if (mark === Mark.urgent) freight.urgent = true;
    else if (mark === Mark.barrier) this.#barrier = true;
    // The paper also sends a command freight as soon as it reaches its degree. Here it waits for `settle`, because the
    // rest of the turn takes less time than one send, and sending now would cost a system call for every four
    // responses.
    if (freight === this.#data && freight.weight >= freight.degree) this.#send(freight, 'degree');
    else if (this.waiting >= this.#maxWaiting && cargo !== Cargo.leading && this.#data.loans.bytes < UNSPLIT_BYTES) {
      this.#send(this.#data.pdus > 0 ? this.#data : freight, 'degree');
    }
  }

  /**
   * Ends a turn: starts the timer of a freight that is new, and sends those with a reason to leave, commands first.
   * The flags say whether anything is under way that could add a PDU to each lane.
   */
  settle(clock: Clock, commandsMayJoin: boolean, dataMayJoin: boolean): void {
    const commands = this.#commands;
    const data = this.#data;
    const oneLane = commands === data;
    const commandReason = oneLane ? undefined : this.#reasonToLeave(commands, clock, commandsMayJoin);
    const dataReason = this.#reasonToLeave(data, clock, dataMayJoin || (oneLane && commandsMayJoin));
    this.#barrier = false;
    if (dataReason !== undefined) this.#send(data, dataReason, commandReason);
    else if (commandReason !== undefined) this.#send(commands, commandReason);
  }

  #laneOf(cargo: Cargo): Freight {
    return cargo >= Cargo.data ? this.#data : this.#commands;
  }

  #reasonToLeave(freight: Freight, clock: Clock, mayJoin: boolean): Reason | undefined {
    if (freight.length === 0) return undefined;
    if (freight.sizeBytes >= freight.maxBytes) return 'size';
    if (freight.weight >= freight.degree) return 'degree';
    if (this.sendsEarly) {
      if (freight.urgent) return 'urgent';
      if (this.#barrier) return 'barrier';
      if (!mayJoin) return 'idle';
    }
    if (freight.dueNs === Infinity) freight.dueNs = clock.nowNs + freight.timerNs;
    return clock.nowNs >= freight.dueNs ? 'timer' : undefined;
  }

  /** Commands never wait behind data: a data freight takes them along, in front and in the same send. */
  #send(freight: Freight, reason: Reason, commandReason = reason): void {
    const commands = this.#commands;
    if (freight !== commands && commands.length > 0) {
      this.#carrier.carry(commands, freight);
      this.#left(commands, commandReason);
    } else {
      this.#carrier.carry(freight);
    }
    this.#left(freight, reason);
  }

  #left(freight: Freight, reason: Reason): void {
    this.#counts.pdus += freight.pdus;
    this.#counts[reason]++;
    freight.clear();
  }
}
