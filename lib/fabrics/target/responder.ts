import type { Mark } from '../../base/request.js';
import { Cargo } from '../freights.js';
import type { Link } from '../link.js';
import { Pdu, PduFlag, Response } from '../pdu.js';

const NO_HEAD = 0xffff;

/** Writes the answers of one queue, admin or I/O. */
export class Responder {
  readonly entries: number;
  readonly #link: Link;
  readonly #queueId: number;
  readonly #flowControl: boolean;
  #head = 0;

  constructor(link: Link, queueId: number, entries: number, flowControl: boolean) {
    this.entries = entries;
    this.#link = link;
    this.#queueId = queueId;
    this.#flowControl = flowControl;
  }

  /** Counts a command as taken off the host's submission queue. */
  consume(): void {
    this.#head = this.#head + 1 === this.entries ? 0 : this.#head + 1;
  }

  respond(commandId: number, status: number, result: number, mark: Mark, cargo: Cargo = Cargo.response): void {
    const writer = this.#link.writer;
    writer.begin(cargo, Pdu.response);
    if (result !== 0) writer.uint64(Response.result, result);
    writer.uint16(Response.queueHead, this.#flowControl ? this.#head : NO_HEAD);
    writer.uint16(Response.queueId, this.#queueId);
    writer.uint16(Response.id, commandId);
    writer.uint16(Response.status, status << 1);
    writer.finish(mark);
  }

  /**
   * Completes a command that reads. Its response, if it needs one, follows the data in the same lane. Returns
   * true if the data is on loan to the freight.
   */
  respondWith(commandId: number, data: Uint8Array, mark: Mark): boolean {
    const writer = this.#link.writer;
    const flags = this.#flowControl ? PduFlag.last : PduFlag.last | PduFlag.success;
    writer.beginData(Pdu.targetData, commandId, 0, data.length, flags, this.#flowControl ? Cargo.leading : Cargo.data);
    const isLent = writer.putBuffer(data);
    writer.finish(mark);
    if (this.#flowControl) this.respond(commandId, 0, 0, mark, Cargo.data);
    return isLent;
  }
}
