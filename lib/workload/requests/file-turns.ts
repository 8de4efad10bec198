import type { Job } from '../jobs/job.js';
import { Random } from './random.js';

/** Says which of a job's files gets the next request. A file that is finished waits for the others. */
export class FileTurns {
  readonly #files: readonly { readonly isFinished: boolean }[];
  readonly #turnLength: number;
  readonly #random: Random | undefined;
  #file = 0;
  #leftInTurn = 0;

  constructor(files: readonly { readonly isFinished: boolean }[], { isRandom, turnLength }: Job['fileService']) {
    this.#files = files;
    this.#turnLength = turnLength;
    this.#random = isRandom ? new Random(0) : undefined;
  }

  restart(seed: number): void {
    this.#file = this.#files.length - 1;
    this.#leftInTurn = 0;
    this.#random?.seed(seed);
  }

  /** At least one file must be unfinished. */
  next(): number {
    const files = this.#files;
    while (this.#leftInTurn === 0 || files[this.#file].isFinished) {
      if (this.#random !== undefined) this.#file = Math.floor(this.#random.fraction() * files.length);
      else this.#file = this.#file + 1 === files.length ? 0 : this.#file + 1;
      this.#leftInTurn = this.#turnLength;
    }
    this.#leftInTurn--;
    return this.#file;
  }
}
