const PAGE_BYTES = 4096;
const ZEROES = Buffer.alloc(PAGE_BYTES);

/** Calls `visit(index, from, to)` for each unit of `unitBytes` that a range touches, with the part that it touches. */
function eachUnit(position, length, unitBytes, visit) {
  for (let from = position; from < position + length; ) {
    const index = Math.floor(from / unitBytes);
    const to = Math.min(position + length, (index + 1) * unitBytes);
    visit(index, from, to);
    from = to;
  }
}

/** Sparse bytes. A page is replaced and never changed, so that two images can share it. */
class Image {
  constructor(pages) {
    this.pages = new Map(pages);
  }

  read(position, length) {
    const data = Buffer.alloc(length);
    eachUnit(position, length, PAGE_BYTES, (index, from, to) => {
      const base = index * PAGE_BYTES;
      this.pages.get(index)?.copy(data, from - position, from - base, to - base);
    });
    return data;
  }

  /** A change without `data` writes zeroes. */
  apply({ position, length, data }) {
    eachUnit(position, length, PAGE_BYTES, (index, from, to) => {
      let page = data?.subarray(from - position, to - position) ?? ZEROES.subarray(0, to - from);
      if (page.length < PAGE_BYTES) {
        const part = page;
        page = Buffer.from(this.pages.get(index) ?? ZEROES);
        part.copy(page, from % PAGE_BYTES);
      }
      if (page.equals(ZEROES)) this.pages.delete(index);
      else this.pages.set(index, page);
    });
  }
}

/** Storage behind a volatile write cache. Reads see every change, and only a flush makes a change safe. */
export class Medium {
  #visible = new Image();
  #safe = new Image();
  #cached = [];
  /** How many changes have been made. A flush covers those that were made before it arrived. */
  changes = 0;

  constructor(size) {
    this.size = size;
  }

  read(position, length) {
    return this.#visible.read(position, Math.max(0, Math.min(length, this.size - position)));
  }

  write(position, data) {
    this.#change({ position, length: data.length, data });
    this.size = Math.max(this.size, position + data.length);
  }

  trim(position, length) {
    this.#change({ position, length: Math.min(length, this.size - position) });
  }

  resize(size) {
    if (size < this.size) this.trim(size, this.size - size);
    this.size = size;
  }

  flush(changes) {
    const count = this.#cached.length - (this.changes - changes);
    for (const change of this.#cached.splice(0, count)) this.#safe.apply(change);
  }

  /** Empties the cache. Each cached change is kept with a chance of `share`, and some of those only in some blocks. */
  losePower(dice, share, blockBytes) {
    for (const change of this.#cached.splice(0)) {
      if (!dice.chance(share)) continue;
      const torn = dice.chance(0.25);
      const { position, length, data } = change;
      eachUnit(position, length, blockBytes, (_, from, to) => {
        if (torn && dice.chance(0.5)) return;
        this.#safe.apply({ position: from, length: to - from, data: data?.subarray(from - position, to - position) });
      });
    }
    this.#visible = new Image(this.#safe.pages);
  }

  #change(change) {
    this.#visible.apply(change);
    this.#cached.push(change);
    this.changes++;
  }
}
