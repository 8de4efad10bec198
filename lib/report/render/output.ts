// Writing a result to the path that a user gave for it.
import { fstatSync, writeFileSync } from 'node:fs';

export type OutputKind = 'page' | 'text';

const STANDARD_STREAM = /^\/(?:dev\/std(out|err)|(?:dev|proc\/self)\/fd\/([12]))$/;

/** The descriptor of standard output or standard error, if the path is a name for one of them. */
export function streamNamedBy(path: string): 1 | 2 | undefined {
  const match = STANDARD_STREAM.exec(path);
  if (match === null) return undefined;
  return match[1] === 'out' || match[2] === '1' ? 1 : 2;
}

/**
 * The standard stream that an output is added to; undefined if it replaces its file. A page on standard output does
 * replace what was printed before it, so that the file is a page and nothing else.
 */
export function streamContinuedBy(path: string, kind: OutputKind): 1 | 2 | undefined {
  const fd = streamNamedBy(path);
  return kind === 'page' && fd === 1 ? undefined : fd;
}

export function writeOutput(path: string, kind: OutputKind, text: string): void {
  // To open a stream's file again would empty it.
  const fd = streamContinuedBy(path, kind);
  writeFileSync(fd !== undefined && fstatSync(fd).isFile() ? fd : path, text);
}
