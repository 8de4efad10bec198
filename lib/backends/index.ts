import { fromSyscall, invalid, show } from '../base/errors.js';
import type { Backend, BackendOptions } from './backend.js';
import { findNamespace } from './passthrough/nodes.js';

type Loader = () => Promise<{ openBackend(target: string, options: BackendOptions): Promise<Backend> }>;

// Each loads at first use, so that a program pays only for the kinds of target that it opens.
const SCHEMES: readonly (readonly [string, Loader])[] = [
  ['null:', () => import('./null.js')],
  ['sim:', () => import('./sim/index.js')],
  ['vfio://', () => import('./vfio/index.js')],
  ['nvme+tcp://', () => import('./tcp/index.js')],
];
const loadPassthrough: Loader = () => import('./passthrough/index.js');
const loadFile: Loader = () => import('./file/index.js');

function loaderFor(target: string, options: BackendOptions): Loader {
  const scheme = SCHEMES.find(([prefix]) => target.startsWith(prefix));
  if (scheme !== undefined) {
    if (options.engine === 'auto' && options.rwFlags === undefined) return scheme[1];
    const option = options.engine === 'auto' ? 'rwFlags' : `engine ${show(options.engine)}`;
    throw invalid(`${option} is for files and block devices, and not for ${show(target)}`, 'leave it out');
  }
  if (/^[a-z][a-z0-9+]*:\/\//i.test(target)) {
    const known = SCHEMES.map(([prefix]) => prefix).join(', ');
    throw invalid(`${show(target)} is of no known kind`, `give a path, or a target that starts with ${known}`);
  }
  return findNamespace(target)?.isGeneric ? loadPassthrough : loadFile;
}

export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const load = loaderFor(target, options);
  const { openBackend } = await load();
  try {
    return await openBackend(target, options);
  } catch (error) {
    throw load === loadFile || load === loadPassthrough ? fromSyscall(error, 'open', target) : error;
  }
}
