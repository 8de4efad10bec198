// Block devices that open like any other, and then cannot be used like one.
import { codeOf, QpairError, UNSUPPORTED, unsupported } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { onDemand } from '../../base/on-demand.js';
import { attribute } from '../../base/os/sysfs.js';
import { namespaceAt } from '../passthrough/nodes.js';
import type { OpenFile } from './handle.js';

const loadDescribe = onDemand(() => import('../passthrough/identity.js'));

/** What a writer must know of a zoned disk, given its sysfs folder. It is undefined for any other disk. */
export function zoneRule(path: string, disk: string | undefined): Finding | undefined {
  if (disk === undefined || attribute(disk, 'queue/zoned') !== 'host-managed') return undefined;
  return {
    cause: `${path} is zoned, and fails a write that does not start at its zone's write pointer`,
    cure: 'write each zone in order, one write at a time; to start one again, close the disk and run "blkzone reset"',
  };
}

/** The warning for a block device that has 0 bytes, and is no NVMe namespace. */
export function noMedium(path: string): Finding {
  return { cause: `the block device ${path} has 0 bytes`, cure: 'attach a file or a medium to it, or name another' };
}

/** The refusal of a block device that has 0 bytes, if it is an NVMe namespace. */
export async function emptyNamespace(path: string, { fd, drive }: OpenFile): Promise<QpairError | undefined> {
  const empty = noMedium(path).cause;
  const nodes = namespaceAt(drive.folder);
  if (nodes === undefined) return undefined;
  const undriven = `${empty}, as the kernel cannot drive the namespace's format`;
  try {
    const { namespace } = await (await loadDescribe()).identify(path, fd, nodes);
    return unsupported(`${undriven}, which has blocks of ${namespace.blockSize} bytes`, `use /dev/${nodes.generic}`);
  } catch (error) {
    if (error instanceof QpairError && codeOf(error) === UNSUPPORTED) {
      return unsupported(`${undriven}: ${error.reason}`, error.cure);
    }
    const cure = 'see its format with "nvme id-ns -H", and the kernel\'s log with "dmesg"';
    return unsupported(`${empty}, as it does if the kernel cannot drive its format or has lost the drive`, cure, {
      cause: error,
    });
  }
}
