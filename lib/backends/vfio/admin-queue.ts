import { invalid } from '../../base/errors.js';
import {
  COMMAND_BYTES,
  COMPLETION_BYTES,
  type Command,
  CommandField,
  type Completion,
  CompletionField,
  encodeCommand,
} from '../../nvme/command.js';
import { type Capabilities, doorbellOffset, Register } from '../../nvme/controller.js';
import { PAGE_BYTES, type VfioSession } from './native.js';

/** A Microsoft controller takes only a submission queue of whole pages. */
const ENTRIES = PAGE_BYTES / COMMAND_BYTES;
const SUBMISSIONS = 0;
const COMPLETIONS = PAGE_BYTES;
const DATA = 2 * PAGE_BYTES;
const TO_CONTROLLER = 1;
const FROM_CONTROLLER = 2;

/** The admin queues of a controller, with one command at a time. Use it only under the controller's lock. */
export class AdminQueue {
  readonly #session: VfioSession;
  readonly #capabilities: Capabilities;
  readonly #address: number;
  readonly #memory: Buffer;
  /** How many commands have completed, on all threads. The heads, the tail and the phase follow from it. */
  readonly #count: Uint32Array;

  constructor(
    session: VfioSession,
    capabilities: Capabilities,
    address: number,
    memory: ArrayBuffer,
    count: Uint32Array,
  ) {
    this.#session = session;
    this.#capabilities = capabilities;
    this.#address = address;
    this.#memory = Buffer.from(memory);
    this.#count = count;
  }

  /** Hands empty queues to a disabled controller. */
  install(): void {
    this.#memory.fill(0);
    this.#count[0] = 0;
    this.#session.write32(Register.aqa, (ENTRIES - 1) * 0x10001);
    this.#writeAddress(Register.asq, this.#address + SUBMISSIONS);
    this.#writeAddress(Register.acq, this.#address + COMPLETIONS);
  }

  /** `address` is what the command points to, if it has no `data`. */
  send(command: Command, data: Uint8Array | undefined, address = 0): void {
    const index = this.#count[0] % ENTRIES;
    const entry = encodeCommand(command, index);
    if (data !== undefined) {
      if (data.length > PAGE_BYTES)
        throw invalid(`an admin command has ${data.length} bytes of data`, 'give up to 4096');
      this.#memory.fill(0, DATA);
      if (command.opcode & TO_CONTROLLER) this.#memory.set(data, DATA);
    }
    entry.writeBigUInt64LE(BigInt(data === undefined ? address : this.#address + DATA), CommandField.data);
    this.#memory.set(entry, SUBMISSIONS + index * COMMAND_BYTES);
    this.#session.write32(doorbellOffset(this.#capabilities, 0, 'submission'), (index + 1) % ENTRIES);
  }

  /** The answer to the command that was last sent, if it has come. */
  receive(command: Command, data: Uint8Array | undefined): Completion | undefined {
    const count = this.#count[0];
    const entry = this.#memory.subarray(COMPLETIONS + (count % ENTRIES) * COMPLETION_BYTES);
    if ((entry[CompletionField.status] & 1) === Math.floor(count / ENTRIES) % 2) return undefined;
    // This register is read only for the read barrier in `read32`: the rest of the completion entry, and the command's
    // data, must not be read before the phase bit.
    this.#session.read32(Register.csts);
    if (command.opcode & FROM_CONTROLLER) data?.set(this.#memory.subarray(DATA, DATA + data.length));
    const status = entry.readUInt16LE(CompletionField.status) >> 1;
    const result = entry.readUInt32LE(CompletionField.result);
    this.#count[0] = count + 1;
    this.#session.write32(doorbellOffset(this.#capabilities, 0, 'completion'), (count + 1) % ENTRIES);
    return { status, result };
  }

  #writeAddress(register: number, address: number): void {
    this.#session.write32(register, address % 2 ** 32);
    this.#session.write32(register + 4, Math.floor(address / 2 ** 32));
  }
}
