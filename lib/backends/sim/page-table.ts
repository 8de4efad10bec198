const GROUP_PAGES = 32;
/** A row has a frame for each page of its group, and then the number of those that are set. */
const ROW_NUMBERS = GROUP_PAGES + 1;

export const NO_FRAME = -1;

/**
 * From the pages of a drive to the frames that hold them. Neighbouring pages share a row of one array, and only the rows
 * are in a Map, because a Map with an entry for each page misses the processor's cache at almost every look-up.
 */
export class PageTable {
  /** How many pages have a frame. */
  size = 0;
  /** From a group of pages to where its row starts. */
  readonly #starts = new Map<number, number>();
  readonly #freeStarts: number[] = [];
  #rows = new Int32Array(ROW_NUMBERS);

  get(page: number): number {
    const group = Math.floor(page / GROUP_PAGES);
    const start = this.#starts.get(group);
    return start === undefined ? NO_FRAME : this.#rows[start + (page - group * GROUP_PAGES)];
  }

  /** The page must have no frame yet. */
  add(page: number, frame: number): void {
    const group = Math.floor(page / GROUP_PAGES);
    const start = this.#starts.get(group) ?? this.#addRow(group);
    this.#rows[start + (page - group * GROUP_PAGES)] = frame;
    this.#rows[start + GROUP_PAGES]++;
    this.size++;
  }

  delete(page: number): void {
    const group = Math.floor(page / GROUP_PAGES);
    const start = this.#starts.get(group);
    if (start === undefined || this.get(page) === NO_FRAME) return;
    this.#rows[start + (page - group * GROUP_PAGES)] = NO_FRAME;
    this.size--;
    if (--this.#rows[start + GROUP_PAGES] > 0) return;
    this.#starts.delete(group);
    this.#freeStarts.push(start);
  }

  /** Visits each page from `first` up to `end` that has a frame. `visit` may delete that page. */
  forEachIn(first: number, end: number, visit: (frame: number, page: number) => void): void {
    const visitGroup = (group: number) => {
      const last = Math.min(end, (group + 1) * GROUP_PAGES);
      for (let page = Math.max(first, group * GROUP_PAGES); page < last; page++) {
        const frame = this.get(page);
        if (frame !== NO_FRAME) visit(frame, page);
      }
    };
    if (this.#starts.size < (end - first) / GROUP_PAGES) {
      for (const group of this.#starts.keys()) visitGroup(group);
      return;
    }
    for (let group = Math.floor(first / GROUP_PAGES); group * GROUP_PAGES < end; group++) {
      if (this.#starts.has(group)) visitGroup(group);
    }
  }

  /** With no row free, those in use lie from 0 without a gap. */
  #addRow(group: number): number {
    const start = this.#freeStarts.pop() ?? this.#starts.size * ROW_NUMBERS;
    if (start === this.#rows.length) {
      const rows = new Int32Array(2 * start);
      rows.set(this.#rows);
      this.#rows = rows;
    }
    this.#rows.fill(NO_FRAME, start, start + GROUP_PAGES);
    this.#starts.set(group, start);
    return start;
  }
}
