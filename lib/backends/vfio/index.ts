import type { Failure } from '../../base/errors.js';
import { errorOf, explain, QpairError, unsupported } from '../../base/errors.js';
import type { Wait } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import type { Admin } from '../../nvme/admin.js';
import {
  type ControllerIdentity,
  identifyController,
  identifyNamespace,
  transferLimit,
  zeroesLimit,
} from '../../nvme/identify.js';
import { namespaceIdentity } from '../../nvme/namespace-identity.js';
import { finish, type Steps } from '../../nvme/steps.js';
import type { Backend, BackendOptions, Device } from '../backend.js';
import type { Claim } from '../guard/index.js';
import { NativeQueue } from '../native-queue.js';
import { VfioController } from './controller.js';
import { findObstacle, MEMLOCK_CURE } from './diagnose.js';
import { describeErrno } from './failures.js';
import { MAX_TRANSFER_BYTES, type QueuePair, type VfioSession, vfio } from './native.js';
import { claimOtherPorts } from './ports.js';
import { createQueues, deleteQueues } from './queues.js';
import { parseTarget, type VfioTarget } from './target.js';
import { Watchdog } from './watchdog.js';

/** A PRP entry points to a dword. */
const MEMORY_ALIGNMENT = 4;

const CURES = {
  EBUSY: 'another process has it, or a device in its IOMMU group, open; end that process first',
  EMFILE: 'close some files, or raise "ulimit -n"',
  ENOMEM: MEMLOCK_CURE,
  ENOBUFS: 'close another disk on it, or run fewer jobs',
  EOPNOTSUPP: "use the kernel's driver",
};

interface Prepared {
  readonly identity: ControllerIdentity;
  readonly pair: QueuePair;
  readonly device: Device;
}

class VfioBackend extends NativeQueue implements Backend {
  readonly device: Device;
  readonly admin: Admin;
  readonly #controller: VfioController;
  readonly #pair: QueuePair;
  readonly #watchdog: Watchdog;
  readonly #claim: Claim | undefined;

  constructor(
    controller: VfioController,
    { pair, device }: Prepared,
    claim: Claim | undefined,
    depth: number,
    timeoutNs: number,
  ) {
    super(pair.handle, depth);
    this.device = device;
    this.admin = {
      name: controller.name,
      run: (command, data) => controller.exclusively(() => controller.run(command, data)),
    };
    this.#controller = controller;
    this.#pair = pair;
    this.#claim = claim;
    this.#watchdog = new Watchdog(controller, pair, timeoutNs);
  }

  override enter(submitCount: number, wait: Wait): number {
    const count = super.enter(submitCount, wait);
    if (wait.nowNs >= this.#watchdog.alarmNs[0]) this.#watchdog.run(wait.nowNs);
    return count;
  }

  override arm(wait: Wait): number {
    wait.untilNs = Math.min(wait.untilNs, this.#watchdog.alarmNs[0]);
    return super.arm(wait);
  }

  describe(result: number): Failure | undefined {
    return describeErrno(-result);
  }

  override async close(): Promise<void> {
    try {
      await finish(this.#watchdog.settle());
      await release(this.#controller, this.#pair);
    } finally {
      await this.#claim?.close();
    }
  }
}

async function release(controller: VfioController, pair: QueuePair | undefined): Promise<void> {
  try {
    // A failure to delete the queues is ignored. They are idle and harmless, and the next disk that needs their ids
    // deletes them first.
    if (pair !== undefined) await finish(deleteQueues(controller, pair)).catch(() => {});
    pair?.handle.close();
    await finish(controller.leave());
  } finally {
    await controller.session.close();
  }
}

function* prepare(
  controller: VfioController,
  { namespaceId, timeoutNs }: VfioTarget,
  options: BackendOptions,
): Steps<Prepared> {
  const identity = yield* identifyController(controller);
  controller.shutdownMs = identity.shutdownMs;
  const namespace = yield* identifyNamespace(controller, namespaceId);
  if (options.write && namespace.writeProtected) {
    throw new QpairError('EROFS', `namespace ${namespaceId} of ${controller.name} is write-protected`, {
      cure: 'open it to read',
    });
  }
  const maxTransferBytes = Math.min(transferLimit(identity, namespace), MAX_TRANSFER_BYTES);
  if (maxTransferBytes < namespace.blockSize) {
    throw unsupported(`${controller.name} moves less than a block at a time`, 'use a format with smaller blocks');
  }
  const origin = { kind: 'namespace', identity: yield* namespaceIdentity(controller, identity, namespaceId) } as const;
  const pair = controller.session.createQueuePair({
    ...controller.capabilities,
    depth: options.depth,
    namespaceId,
    blockShift: namespace.blockShift,
    maxTransferBytes,
    canDeallocate: identity.canDeallocate,
    queueCount: controller.queueCount,
    timeoutNs,
  });
  const oneRing = {
    cause: `${controller.name} had only one queue left, so every completion interrupts`,
    cure: 'open fewer disks on it',
  };
  const device: Device = {
    engine: 'vfio',
    polling: options.polling === 'none' ? 'none' : 'device',
    sizeBytes: namespace.sizeBytes,
    blockSize: namespace.blockSize,
    direct: true,
    memoryAlignment: MEMORY_ALIGNMENT,
    maxTransferBytes,
    maxZeroesBytes: zeroesLimit(identity, namespace),
    origin,
    warnings: pair.rings.length === 1 ? new Warnings(oneRing) : new Warnings(),
  };
  return { identity, pair, device };
}

async function openSession(target: string, pciAddress: string): Promise<VfioSession> {
  const session = vfio().openVfioSession(pciAddress);
  try {
    await session.opened;
    return session;
  } catch (cause) {
    const obstacle = findObstacle(pciAddress);
    if (obstacle === undefined) throw explain(cause, `cannot open ${target}`, CURES);
    throw errorOf(obstacle, `cannot open ${target}`, { cause });
  }
}

/** Opens a `vfio://` target. */
export async function openBackend(target: string, options: BackendOptions): Promise<Backend> {
  const parsed = parseTarget(target);
  if (options.polling === 'hybrid') {
    throw unsupported(`${target} bypasses the kernel, and so its hybrid polling`, 'use lhp, pas or dpas');
  }
  const session = await openSession(target, parsed.pciAddress);
  let controller: VfioController | undefined;
  let pair: QueuePair | undefined;
  let claim: Claim | undefined;
  try {
    const attached = await finish(VfioController.attach(parsed.pciAddress, session, parsed.timeoutNs / 1e6));
    controller = attached;
    const prepared = await finish(attached.exclusively(() => prepare(attached, parsed, options)));
    pair = prepared.pair;
    await finish(createQueues(attached, pair));
    if (options.write) claim = await claimOtherPorts(target, prepared.identity, parsed.namespaceId);
    return new VfioBackend(attached, prepared, claim, options.depth, parsed.timeoutNs);
  } catch (error) {
    await claim?.close();
    // The first error is the one to report.
    await (controller === undefined ? session.close() : release(controller, pair)).catch(() => {});
    throw explain(error, `cannot open ${target}`, CURES);
  }
}
