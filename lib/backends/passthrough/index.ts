import { close, open } from 'node:fs';
import { promisify } from 'node:util';
import { errorOf, explain, invalid, QpairError, UNSUPPORTED, unsupported } from '../../base/errors.js';
import { attribute, findDeviceFolder, requestLimit } from '../../base/os/sysfs.js';
import type { RequestTable, Wait } from '../../base/request.js';
import { identifyController, identifyNamespace, type Namespace, transferLimit } from '../../nvme/identify.js';
import { finish } from '../../nvme/steps.js';
import type { Backend, BackendOptions, BackendStats, Device } from '../backend.js';
import { openRing } from '../file/polling.js';
import { type UringQueue, uringObstacle } from '../file/uring.js';
import { type Claim, claimDevice } from '../guard/index.js';
import { KernelAdmin } from './admin.js';
import { type NamespaceNodes, namespaceAt } from './nodes.js';

const MEMORY_ALIGNMENT = 512;
const CURES = { EACCES: 'run as root, or give this user the node with chown' };

/** NVMe commands on io_uring, past the kernel's block layer. */
class PassthroughBackend implements Backend {
  readonly table: RequestTable;
  readonly device: Device;
  readonly #queue: UringQueue;
  readonly #release: () => Promise<void>;

  constructor(queue: UringQueue, device: Device, release: () => Promise<void>) {
    this.table = queue.table;
    this.device = device;
    this.#queue = queue;
    this.#release = release;
  }

  enter(submitCount: number, wait: Wait): number {
    return this.#queue.enter(submitCount, wait);
  }

  arm(wait: Wait): number {
    return this.#queue.arm(wait);
  }

  stats(): BackendStats {
    return this.#queue.stats();
  }

  async close(): Promise<void> {
    await this.#queue.close();
    await this.#release();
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

async function checkRequest(path: string, { engine, rwFlags }: BackendOptions): Promise<NamespaceNodes> {
  const nodes = namespaceAt(await findDeviceFolder(path));
  if (nodes === undefined) throw unsupported(`sysfs does not show ${path} as an NVMe namespace`, 'mount /sys');
  if (engine === 'threads' || rwFlags !== undefined) {
    throw invalid(`passthrough to ${path} needs io_uring`, `for the threads engine, use /dev/${nodes.block}`);
  }
  const blocked = uringObstacle();
  if (blocked !== undefined) throw errorOf({ code: UNSUPPORTED, ...blocked }, `cannot use passthrough on ${path}`);
  return nodes;
}

/** An NVMe namespace's generic node, `/dev/ngXnY`. It has no page cache, and so is direct whatever was asked. */
export async function openBackend(path: string, options: BackendOptions): Promise<Backend> {
  const nodes = await checkRequest(path, options);
  let fd: number | undefined;
  let claim: Claim | undefined;
  const release = async () => {
    await claim?.close();
    if (fd !== undefined) await promisify(close)(fd);
  };
  try {
    fd = await promisify(open)(path, options.write ? 'r+' : 'r');
    const admin = new KernelAdmin(path, fd);
    const controller = await finish(identifyController(admin));
    const namespace = await finish(identifyNamespace(admin, admin.namespaceId()));
    if (options.write) claim = await guard(path, nodes, namespace);
    const { id: namespaceId, sizeBytes, blockSize } = namespace;
    const { queue, polling } = await openRing({
      target: path,
      blockPath: `/dev/${nodes.block}`,
      fd,
      kind: 'nvme',
      direct: true,
      namespaceId,
      blockSize,
      depth: options.depth,
      wish: options.polling,
    });
    const device: Device = {
      engine: 'passthrough',
      polling,
      sizeBytes,
      blockSize,
      direct: true,
      memoryAlignment: MEMORY_ALIGNMENT,
      // The kernel splits no command, and its limits may be below the controller's.
      maxTransferBytes: Math.min(transferLimit(controller, namespace), requestLimit(nodes.blockFolder, blockSize)),
      origin: { kind: 'sysfs', folder: nodes.blockFolder },
      warnings: queue.warnings,
    };
    return new PassthroughBackend(queue, device, release);
  } catch (error) {
    await release();
    throw explain(error, `cannot open ${path}`, CURES);
  }
}
