// The kinds of target that are not paths. A new kind is a module that exports `openBackend`, and a line in `SCHEMES`.
import { invalid, show } from '../base/errors.js';
import { onDemand } from '../base/on-demand.js';
import type { Admin } from '../nvme/admin.js';
import type { Backend, BackendOptions } from './backend.js';

/** An open way to send a controller admin commands. */
export interface AdminHandle {
  readonly admin: Admin;
  /** As a disk's `info.warnings`. `close()` adds a failed shutdown that puts no data at risk. */
  readonly warnings?: readonly string[];
  close(): Promise<void>;
}

/** What the module of a kind of target exports. */
export interface BackendModule {
  openBackend(target: string, options: BackendOptions): Promise<Backend>;
  /** Keeps the target's controller running until the handle is closed, whatever disks come and go meanwhile. */
  holdController?(target: string): Promise<AdminHandle>;
  /** The files that opening a target reads, such as a trace, so that no command writes over them. */
  inputsOf?(target: string): { readonly role: string; readonly path: string }[];
}

export interface Scheme {
  readonly prefix: string;
  /** What `info.engine` says of its disks. */
  readonly engine: string;
  /** True if its data lasts only while it is open, so that a benchmark may overwrite it unasked. */
  readonly isEmulated: boolean;
  /** True if it sends a request by a system call. */
  readonly usesKernel: boolean;
  /** The module loads at first use, so that a program pays only for the kinds of target that it opens. */
  load(): Promise<BackendModule>;
}

/** `reach` says how its requests get to the data: they stay in memory, or go to a device with or without the kernel. */
function kind(prefix: string, engine: string, reach: 'memory' | 'user space' | 'kernel', load: Scheme['load']): Scheme {
  return { prefix, engine, isEmulated: reach === 'memory', usesKernel: reach === 'kernel', load: onDemand(load) };
}

const SCHEMES: readonly Scheme[] = [
  kind('null:', 'null', 'memory', () => import('./null.js')),
  kind('sim:', 'sim', 'memory', () => import('./sim/index.js')),
  kind('vfio://', 'vfio', 'user space', () => import('./vfio/index.js')),
  kind('nvme+tcp://', 'tcp', 'kernel', () => import('./tcp/index.js')),
];

/** How a target of each kind starts, as a list for a message. */
export const PREFIXES = SCHEMES.map(({ prefix }) => prefix).join(', ');

/** The kind of target that a disk's `info.engine` belongs to. It is undefined for the engines of paths. */
export function schemeWith(engine: string): Scheme | undefined {
  return SCHEMES.find((scheme) => scheme.engine === engine);
}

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
  throw invalid(`${show(target)} is of no known kind`, `give a path, or a target that starts with ${PREFIXES}`);
}
