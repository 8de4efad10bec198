import type { Failure } from '../../base/errors.js';
import { errorOf, explain, unsupported } from '../../base/errors.js';
import type { Wait } from '../../base/request.js';
import { Warnings } from '../../base/warnings.js';
import type { Admin } from '../../nvme/admin.js';
import { identifyController } from '../../nvme/identify.js';
import { finish } from '../../nvme/steps.js';
import type { Backend, BackendOptions, Device } from '../backend.js';
import type { Claim } from '../guard/index.js';
import { NativeQueue } from '../native-queue.js';
import type { AdminHandle } from '../schemes.js';
import { VfioController } from './controller.js';
import { findObstacle, MEMLOCK_CURE } from './diagnose.js';
import { describeErrno } from './failures.js';
import { type QueuePair, type VfioSession, vfio } from './native.js';
import { type Prepared, prepare } from './pcie/prepare.js';
import { claimOtherPorts } from './ports.js';
import { createQueues, deleteQueues } from './queues.js';
import { parseTarget, type VfioTarget } from './target.js';
import { Watchdog } from './watchdog.js';

const CURES = {
  EBUSY: 'another process has it, or a device in its IOMMU group, open; end that process first',
  EMFILE: 'close some files, or raise "ulimit -n"',
  ENOMEM: MEMLOCK_CURE,
  EOPNOTSUPP: "use the kernel's driver",
};

function adminOf(controller: VfioController): Admin {
  return {
    name: controller.name,
    run: (command, data) => controller.exclusively(() => controller.run(command, data)),
  };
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
    this.admin = adminOf(controller);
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
      await release(this.#controller, this.#pair, this.device.warnings);
    } finally {
      await this.#claim?.close();
    }
  }
}

/** `warnings` gets the failure of a shutdown that puts no data at risk. */
async function release(controller: VfioController, pair?: QueuePair, warnings?: Warnings): Promise<void> {
  try {
    const wasLost = controller.session.failure() !== 0;
    // A failure to delete the queues is ignored. They are idle and harmless, and the next disk that needs their ids
    // deletes them first.
    if (pair !== undefined) await finish(deleteQueues(controller, pair)).catch(() => {});
    pair?.handle.close();
    const failure = await finish(controller.leave(wasLost));
    if (failure !== undefined) warnings?.add({ cause: failure.cause, cure: failure.cure });
  } finally {
    await controller.session.close();
  }
}

async function openSession(target: string, { pciAddress, namespaceId }: VfioTarget): Promise<VfioSession> {
  const session = vfio().openVfioSession(pciAddress);
  try {
    await session.opened;
    return session;
  } catch (cause) {
    const obstacle = findObstacle(pciAddress, namespaceId, cause);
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
  const session = await openSession(target, parsed);
  let controller: VfioController | undefined;
  let pair: QueuePair | undefined;
  let claim: Claim | undefined;
  try {
    const attached = await finish(VfioController.attach(session, parsed));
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

/** Starts a target's controller for admin commands alone. It takes no I/O queue, and ignores the namespace. */
export async function holdController(target: string): Promise<AdminHandle> {
  const parsed = parseTarget(target);
  const session = await openSession(target, parsed);
  const warnings = new Warnings();
  let leave: () => Promise<unknown> = () => session.close();
  try {
    const controller = await finish(VfioController.attach(session, parsed));
    const letGo = controller.hold();
    leave = () => {
      leave = async () => {};
      letGo();
      return release(controller, undefined, warnings);
    };
    const admin = adminOf(controller);
    controller.statedShutdownMs = (await finish(identifyController(admin))).shutdownMs;
    return { admin, warnings: warnings.sentences, close: async () => void (await leave()) };
  } catch (error) {
    await leave().catch(() => {});
    throw explain(error, `cannot open ${target}`, CURES);
  }
}
