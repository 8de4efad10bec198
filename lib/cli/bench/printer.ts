import { closeSync, openSync, writeFileSync } from 'node:fs';
import { explain, show } from '../../base/errors.js';
import { streamNamedBy } from '../../report/render/output.js';

/**
 * Where a run's reports go. Each is there as soon as it is printed. A file is replaced only by the first, so a run that
 * is refused leaves it as it was. If the file cannot be written, the reports go to standard output.
 */
export class ReportPrinter {
  readonly #path: string | undefined;
  readonly #stream: NodeJS.WriteStream | undefined;
  #fd: number | undefined;
  #failure: Error | undefined;

  /** `path` is undefined for standard output. */
  constructor(path: string | undefined) {
    const fd = path === undefined ? 1 : streamNamedBy(path);
    this.#path = path;
    this.#stream = fd && (fd === 1 ? process.stdout : process.stderr);
  }

  get usesStandardOutput(): boolean {
    return this.#stream === process.stdout;
  }

  print(text: string): void {
    if (this.#path !== undefined && this.#stream === undefined && this.#failure === undefined) {
      try {
        this.#fd ??= openSync(this.#path, 'w');
        writeFileSync(this.#fd, text);
        return;
      } catch (error) {
        this.#fail(error);
      }
    }
    (this.#stream ?? process.stdout).write(text);
  }

  /** Throws if the file could not be written. */
  close(): void {
    try {
      if (this.#fd !== undefined) closeSync(this.#fd);
    } catch (error) {
      this.#failure ??= explain(error, `cannot write --output=${show(this.#path)}`);
    }
    if (this.#failure !== undefined) throw this.#failure;
  }

  #fail(error: unknown): void {
    this.#failure = explain(error, `cannot write --output=${show(this.#path)}, so the result went to standard output`);
  }
}
