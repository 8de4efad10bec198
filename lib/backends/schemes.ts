// The kinds of target that are not paths. A new kind is a module that exports `openBackend`, and a line in `SCHEMES`.
import { invalid, show } from '../base/errors.js';
import type { Backend, BackendOptions } from './backend.js';

/** What the module of a kind of target exports. */
export interface BackendModule {
  openBackend(target: string, options: BackendOptions): Promise<Backend>;
  /** The files that opening a target reads, such as a trace, so that no command writes over them. */
  inputsOf?(target: string): { readonly role: string; readonly path: string }[];
}

export interface Scheme {
  readonly prefix: string;
  /** What `info.engine` says of its disks. */
  readonly engine: string;
  /** True if its data lasts only while it is open, so that a benchmark may overwrite it unasked. */
  readonly isEmulated: boolean;
  /** The module loads at first use, so that a program pays only for the kinds of target that it opens. */
  load(): Promise<BackendModule>;
}

const SCHEMES: readonly Scheme[] = [
  { prefix: 'null:', engine: 'null', isEmulated: true, load: () => import('./null.js') },
  { prefix: 'sim:', engine: 'sim', isEmulated: true, load: () => import('./sim/index.js') },
  { prefix: 'vfio://', engine: 'vfio', isEmulated: false, load: () => import('./vfio/index.js') },
  { prefix: 'nvme+tcp://', engine: 'tcp', isEmulated: false, load: () => import('./tcp/index.js') },
];

/** Undefined for a path, and for a URL of no known kind. */
export function schemeOf(target: string): Scheme | undefined {
  return SCHEMES.find(({ prefix }) => target.startsWith(prefix));
}

export function hasScheme(target: string): boolean {
  return schemeOf(target) !== undefined;
}

/** As `schemeOf`, but it refuses a URL of no known kind, which must not be taken for a path. */
export function checkScheme(target: string): Scheme | undefined {
  const scheme = schemeOf(target);
  if (scheme !== undefined || !/^[a-z][a-z0-9+]*:\/\//i.test(target)) return scheme;
  const known = SCHEMES.map(({ prefix }) => prefix).join(', ');
  throw invalid(`${show(target)} is of no known kind`, `give a path, or a target that starts with ${known}`);
}
