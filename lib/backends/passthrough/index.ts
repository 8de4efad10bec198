import { constants } from 'node:os';
import {
  codeOf,
  errorOf,
  explain,
  type Failure,
  inNodesWords,
  invalid,
  QpairError,
  UNSUPPORTED,
  unsupported,
} from '../../base/errors.js';
import { attribute, findDeviceFolder, requestLimit } from '../../base/os/sysfs.js';
import { pollingWithoutDevice, statusOf } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import { type Namespace, transferBoundary, transferLimit, zeroesLimit } from '../../nvme/identify.js';
import { isLostPath } from '../../nvme/retry.js';
import type { Backend, BackendOptions, Device } from '../backend.js';
import { fileCalls, Serving } from '../file/calls.js';
import { OpenFile } from '../file/handle.js';
import { openPolled, pollingFallback, trialRead } from '../file/polling.js';
import { FileQueue, QueuedFile } from '../file/queue.js';
import { zoneRule } from '../file/unusable.js';
import { requireSqThread, uringObstacle } from '../file/uring.js';
import { type Claim, claimDevice } from '../guard/index.js';
import { unscheduled } from '../tuning.js';
import { NEEDS_ROOT } from './admin.js';
import { pollingHazard } from './hazard.js';
import { identify } from './identity.js';
import { type NamespaceNodes, namespaceAt } from './nodes.js';
import { lostPath, pathWait, withPath } from './paths.js';

const MEMORY_ALIGNMENT = 512;
const CURES = { EACCES: 'run as root, or on Linux 6.2 or later give this user the node with chown' };

/** NVMe commands on io_uring, past the kernel's block layer. */
class PassthroughBackend extends QueuedFile implements Backend {
  readonly device: Device & { readonly pathTimeoutMs: number };
  readonly #nodes: NamespaceNodes;

  constructor(queue: FileQueue, open: OpenFile, nodes: NamespaceNodes, device: Device) {
    super(queue, open, { ...device, serving: Serving.ring });
    this.device = { ...device, pathTimeoutMs: pathWait.timeoutMs };
    this.#nodes = nodes;
  }

  describe(result: number): Failure | undefined {
    const status = statusOf(result);
    return status !== undefined && isLostPath(status) ? lostPath(this.#nodes, this.device.pathTimeoutMs) : undefined;
  }
}

/** The generic node knows nothing of mounts, exclusive opens or read-only flags, so the block device answers for it. */
async function guard(path: string, nodes: NamespaceNodes, namespace: Namespace): Promise<Claim> {
  const block = `/dev/${nodes.block}`;
  if ((await findDeviceFolder(block)) !== nodes.blockFolder) {
    const cure = `open it read-only, or make that node (in Docker, --device=${block})`;
    throw unsupported(`will not open ${path} for writing: without ${block} it cannot be checked for use`, cure);
  }
  const claim = await claimDevice(block);
  if (!namespace.writeProtected && attribute(nodes.blockFolder, 'ro') !== '1') return claim;
  await claim.close();
  throw new QpairError('EROFS', `cannot open ${path} for writing: ${block} is write-protected`, {
    cure: 'open it read-only',
  });
}

async function checkRequest(path: string, { engine, rwFlags, tuning }: BackendOptions): Promise<NamespaceNodes> {
  const nodes = namespaceAt(await findDeviceFolder(path));
  if (nodes === undefined) throw unsupported(`sysfs does not show ${path} as an NVMe namespace`, 'mount /sys');
  if (engine === 'threads' || engine === 'aio' || rwFlags !== undefined) {
    throw invalid(
      `passthrough to ${path} needs io_uring`,
      `for the ${engine === 'aio' ? engine : 'threads'} engine, use /dev/${nodes.block}`,
    );
  }
  const blocked = uringObstacle();
  if (blocked !== undefined) throw errorOf({ code: UNSUPPORTED, ...blocked }, `cannot use passthrough on ${path}`);
  if (tuning?.sqThread !== undefined) requireSqThread(path, tuning.sqThread);
  return nodes;
}

/** Why a process without CAP_SYS_ADMIN cannot use a node that it has opened. */
function unprivileged(path: string, nodes: NamespaceNodes, why: string): QpairError {
  const reason = `cannot use passthrough on ${path} without root: ${why}`;
  return new QpairError('EACCES', reason, { cure: `use /dev/${nodes.block}, or ${NEEDS_ROOT}` });
}

async function drive(path: string, open: OpenFile, nodes: NamespaceNodes, options: BackendOptions): Promise<Backend> {
  const identifying = withPath(path, nodes, () => identify(path, open.fd, nodes));
  const { controller, namespace, isPrivileged } = await identifying.catch((error: unknown) => {
    throw codeOf(error) === 'EACCES'
      ? unprivileged(path, nodes, 'this kernel keeps all NVMe commands for root')
      : error;
  });
  if (options.write) open.claim = await guard(path, nodes, namespace);
  const { id: namespaceId, sizeBytes, blockSize } = namespace;
  const { blockFolder: disk } = nodes;
  const { polling: wish, depth: slots, tuning } = options;
  const sqThread = tuning?.sqThread;
  const warnings = new Warnings();
  if (tuning?.hasPriority) warnings.add(unscheduled(path));
  const zones = options.write ? zoneRule(path, disk) : undefined;
  if (zones !== undefined) warnings.add(zones);
  const serve = (queue: FileQueue, polling: Device['polling']) =>
    new PassthroughBackend(queue, open, nodes, {
      engine: 'passthrough',
      polling,
      sizeBytes,
      blockSize,
      direct: true,
      memoryAlignment: MEMORY_ALIGNMENT,
      // The kernel splits no command, and its limits may be below the controller's.
      maxTransferBytes: Math.min(transferLimit(controller, namespace), requestLimit(disk, blockSize)),
      boundaryBytes: transferBoundary(namespace),
      // The kernel also knows the drives whose Write Zeroes is broken, and gives them a limit of 0.
      maxZeroesBytes: Math.min(
        zeroesLimit(controller, namespace),
        Number(attribute(disk, 'queue/write_zeroes_max_bytes') ?? 0),
      ),
      retryDelaysMs: controller.retryDelaysMs,
      origin: { kind: 'sysfs', folder: disk },
      warnings,
    });
  if (!isPrivileged) {
    // Only root may read the effects log, so a read must show whether the kernel finds that command in it.
    const trial = serve(new FileQueue({ slots: 1, polling: 'none', namespaceId }), 'none');
    const result = await trialRead(trial, blockSize, 0).finally(() => trial.leaveQueue());
    const why =
      'the kernel then allows only the commands in the effects log, and this drive has no such log, or omits Read from it';
    if (result === -constants.errno.EACCES) throw unprivileged(path, nodes, why);
  }
  if (wish !== 'none') {
    const request = { disk, wish, direct: true, blockSize, slots, namespaceId, sqThread, hazard: pollingHazard() };
    const polled = await openPolled(request, (queue) => serve(queue, 'device'));
    if (polled instanceof PassthroughBackend) {
      if (request.hazard !== undefined) warnings.add(request.hazard);
      return polled;
    }
    warnings.add(pollingFallback(path, wish, polled));
  }
  return serve(new FileQueue({ slots, polling: 'none', namespaceId, sqThread }), pollingWithoutDevice(wish));
}

/** An NVMe namespace's generic node, `/dev/ngXnY`. It has no page cache, and so is direct whatever was asked. */
export async function openBackend(path: string, options: BackendOptions): Promise<Backend> {
  const nodes = await checkRequest(path, options);
  let open: OpenFile | undefined;
  try {
    open = new OpenFile(await fileCalls().openFileLater(path, options.write, false, false));
    return await drive(path, open, nodes, options);
  } catch (error) {
    await open?.close();
    throw explain(inNodesWords(error), `cannot open ${path}`, CURES);
  }
}
