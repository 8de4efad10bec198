// Finds out what a controller and its namespace can do, and makes a disk's queue pair to fit.
import { codeOf, QpairError, unsupported } from '../../../base/errors.js';
import type { Finding } from '../../../base/finding.js';
import { pollingWithoutDevice } from '../../../base/request.js';
import { formatSize } from '../../../base/units.js';
import { Warnings } from '../../../base/warnings.js';
import {
  type ControllerIdentity,
  identifyController,
  identifyNamespace,
  transferBoundary,
  transferLimit,
  zeroesLimit,
} from '../../../nvme/identify.js';
import { namespaceIdentity } from '../../../nvme/namespace-identity.js';
import type { Steps } from '../../../nvme/steps.js';
import type { BackendOptions, Device } from '../../backend.js';
import type { VfioController } from '../controller.js';
import { MAX_TRANSFER_BYTES, type QueuePair, type QueuePairOptions } from '../native.js';
import type { VfioTarget } from '../target.js';
import { shielded } from './quirks.js';

export interface Prepared {
  readonly identity: ControllerIdentity;
  readonly pair: QueuePair;
  readonly device: Device;
}

/** A PRP entry points to a dword. */
const MEMORY_ALIGNMENT = 4;
const FEWER_DISKS = 'close another disk on it, or run fewer jobs';

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

function createQueuePair({ name, session, queueCount }: VfioController, options: QueuePairOptions): QueuePair {
  try {
    return session.createQueuePair(options);
  } catch (cause) {
    if (codeOf(cause) === 'ENOSR') {
      const reason = `${name} has ${counted(session.vectorCount(), 'interrupt vector')}, and other disks use them all`;
      throw new QpairError('ENOBUFS', reason, {
        cause,
        cure: `${FEWER_DISKS}, or use the poll policy, which needs none`,
      });
    }
    if (codeOf(cause) !== 'ENOBUFS') throw cause;
    const disks = session.queuePairCount();
    const reason = `${name} has ${counted(queueCount, 'I/O queue')}, all in use by ${counted(disks, 'disk')}`;
    const policies =
      disks < queueCount ? ', or use the interrupt or poll policy, which take one queue and not two' : '';
    throw new QpairError('ENOBUFS', reason, { cause, cure: FEWER_DISKS + policies });
  }
}

function hostMemoryWarning(name: string, identity: ControllerIdentity): Finding {
  const wish = `${name} asks for a host memory buffer of ${formatSize(identity.preferredHostMemoryBytes)}`;
  return {
    cause: `${wish}, and the user-space driver gives it none, so it may be much slower`,
    cure: `the kernel's driver gives one: run "qpair unbind ${name}", and open its /dev/nvme or /dev/ng node`,
  };
}

/** Only inside `controller.exclusively`. */
export function* prepare(
  controller: VfioController,
  { namespaceId, timeoutNs }: VfioTarget,
  options: BackendOptions,
): Steps<Prepared> {
  const { name, quirks } = controller;
  const admin = shielded(controller, quirks);
  const identity = yield* identifyController(admin);
  controller.statedShutdownMs = identity.shutdownMs;
  const blockDevice = { name: `the block device that "qpair unbind ${name}" brings back` };
  const namespace = yield* identifyNamespace(admin, namespaceId, blockDevice);
  if (options.write && namespace.writeProtected) {
    throw new QpairError('EROFS', `namespace ${namespaceId} of ${name} is write-protected`, {
      cure: 'open it to read',
    });
  }
  const maxTransferBytes = Math.min(transferLimit(identity, namespace), MAX_TRANSFER_BYTES);
  if (maxTransferBytes < namespace.blockSize) {
    throw unsupported(`${name} moves less than a block at a time`, 'use a format with smaller blocks');
  }
  const origin = { kind: 'namespace', identity: yield* namespaceIdentity(admin, identity, namespaceId) } as const;
  const hasQuietRing = options.polling !== 'none';
  const pair = createQueuePair(controller, {
    ...controller.capabilities,
    depth: options.depth,
    namespaceId,
    blockShift: namespace.blockShift,
    maxTransferBytes,
    canDeallocate: identity.canDeallocate,
    hasLoudRing: options.isAlwaysQuiet !== true,
    hasQuietRing,
    queueCount: controller.queueCount,
    minQueueEntries: quirks.minQueueEntries ?? 0,
    timeoutNs,
  });
  if (options.write && identity.volatileWriteCache) controller.noteCachedWrites();
  const isPolled = pair.rings.some(({ vector }) => vector === undefined);
  const warnings = new Warnings();
  if (hasQuietRing && !isPolled) {
    warnings.add({
      cause: `${name} had only one queue left, so every completion interrupts`,
      cure: 'open fewer disks on it',
    });
  }
  if (identity.preferredHostMemoryBytes > 0) warnings.add(hostMemoryWarning(name, identity));
  const device: Device = {
    engine: 'vfio',
    polling: isPolled ? 'device' : pollingWithoutDevice(options.polling),
    sizeBytes: namespace.sizeBytes,
    blockSize: namespace.blockSize,
    direct: true,
    memoryAlignment: MEMORY_ALIGNMENT,
    maxTransferBytes,
    maxZeroesBytes: quirks.lacksWriteZeroes ? 0 : zeroesLimit(identity, namespace),
    boundaryBytes: quirks.hasStripes ? maxTransferBytes : transferBoundary(namespace),
    retryDelaysMs: identity.retryDelaysMs,
    origin,
    warnings,
  };
  return { identity, pair, device };
}
