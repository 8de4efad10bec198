/** What one writer has sent to its range of a target, and how much of that it was told is on the medium. */
export class Ledger {
  #safe;
  /** The changes since the last acknowledgement. After a cut, each of their bytes may be there or not. */
  #unsafe = [];

  /** `contents` is what the medium holds at `position` now. */
  constructor(position, contents) {
    this.position = position;
    this.length = contents.length;
    this.#safe = Buffer.from(contents);
  }

  sent(position, data) {
    this.#unsafe.push({ offset: position - this.position, data: Buffer.from(data) });
  }

  /** All that was sent is now promised to survive. */
  acknowledged() {
    for (const { offset, data } of this.#unsafe.splice(0)) data.copy(this.#safe, offset);
  }

  /** Describes the first byte of the range that `image`, the whole target after a cut, has wrong. */
  loss(image) {
    const found = image.subarray(this.position, this.position + this.length);
    const wasSent = (byte, at) => this.#unsafe.some(({ offset, data }) => data[at - offset] === byte);
    const at = found.findIndex((byte, at) => byte !== this.#safe[at] && !wasSent(byte, at));
    return at < 0 ? undefined : `byte ${this.position + at} is ${found[at]} and should be ${this.#safe[at]}`;
  }
}
