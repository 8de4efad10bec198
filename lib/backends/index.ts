import { fromSyscall, invalid, show } from '../base/errors.js';
import { onDemand } from '../base/on-demand.js';
import { findDeviceFolder } from '../base/os/sysfs.js';
import type { Backend, BackendOptions } from './backend.js';
import { namespaceAt } from './passthrough/nodes.js';
import { type BackendModule, checkScheme, type Scheme } from './schemes.js';
import { noSqThread, unscheduled } from './tuning.js';

const loadFile = onDemand(() => import('./file/index.js'));
const loadPassthrough = onDemand<BackendModule>(() => import('./passthrough/index.js'));

async function openPath(path: string, options: BackendOptions): Promise<Backend> {
  try {
    const files = await loadFile();
    const backend = await files.openBackend(path, options);
    if (backend !== undefined) return backend;
    if (!namespaceAt(await findDeviceFolder(path))?.isGeneric) throw files.notAFile(path);
    return await (await loadPassthrough()).openBackend(path, options);
  } catch (error) {
    throw fromSyscall(error, 'open', path);
  }
}

async function openScheme(scheme: Scheme, target: string, options: BackendOptions): Promise<Backend> {
  if (options.engine !== 'auto' || options.rwFlags !== undefined) {
    const option = options.engine === 'auto' ? 'rwFlags' : `engine ${show(options.engine)}`;
    throw invalid(`${option} is for files and block devices, and not for ${show(target)}`, 'leave it out');
  }
  if (options.tuning?.sqThread !== undefined) {
    const cause = `the ${scheme.engine} engine has no io_uring`;
    throw noSqThread(target, { cause, cure: 'leave it out, or use a file, a block device or /dev/ngXnY' });
  }
  const backend = await (await scheme.load()).openBackend(target, options);
  if (options.tuning?.hasPriority) backend.device.warnings.add(unscheduled(target));
  return backend;
}

/** It throws at once for a URL of no known kind. */
export function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const scheme = checkScheme(target);
  return scheme === undefined ? openPath(target, options) : openScheme(scheme, target, options);
}
