import { constants } from 'node:os';
import { basename } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { arenas } from '../../base/arena.js';
import { errorOf, UNSUPPORTED } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { inContext } from '../../base/finding.js';
import { Op } from '../../base/operations.js';
import { attribute, deviceFolder, wholeDisk } from '../../base/os/sysfs.js';
import type { PollingWish } from '../../base/request.js';
import { Flag, Wait } from '../../base/request.js';
import type { Device } from '../backend.js';
import { openUringQueue, type UringOptions, type UringQueue, uringObstacle } from './uring.js';

/** Why sysfs says that a block device, or the one under a file, cannot be polled; undefined if it can. */
function pollQueueObstacle(path: string): Finding | undefined {
  const folder = deviceFolder(path);
  if (folder === undefined) {
    return { cause: 'it is not on a block device that sysfs shows', cure: 'use a file on an NVMe drive' };
  }
  const disk = wholeDisk(folder);
  if (attribute(disk, 'queue/io_poll') === '1') return undefined;
  const cure = basename(disk).startsWith('nvme')
    ? 'boot with nvme.poll_queues=N, or load the nvme module with poll_queues=N'
    : 'use an NVMe drive with nvme.poll_queues=N, or null_blk with poll_queues=N';
  return { cause: `the device ${basename(disk)} has no poll queues`, cure };
}

/** Whether the kernel takes a polled read: a ring can be made for a file that then refuses each one. */
async function takesPolledReads(queue: UringQueue, blockSize: number): Promise<boolean> {
  const arena = new (arenas().Arena)(blockSize);
  const { table } = queue;
  table.ops[0] = Op.read;
  table.flags[0] = Flag.quiet;
  table.positions[0] = 0;
  table.lengths[0] = blockSize;
  table.arenas[0] = arena.id;
  table.offsets[0] = 0;
  table.submissions[0] = 0;
  const look = new Wait();
  for (let submit = 1; queue.enter(submit, look) === 0; submit = 0) await setImmediate();
  arena.close();
  return table.results[0] !== -constants.errno.EOPNOTSUPP;
}

export interface RingRequest extends Omit<UringOptions, 'polling'> {
  readonly target: string;
  /** The file or block device whose queues the requests will take. */
  readonly blockPath: string;
  readonly wish: PollingWish;
}

/**
 * The most polled requests to have in flight on a file: half of the device's blk-mq tags. A polled request keeps its
 * tag until it is polled for, so the ring must never hold them all, and the kernel divides the tags among the active
 * namespaces of a controller.
 */
function polledDepth({ blockPath, depth }: RingRequest): number {
  const tags = attribute(wholeDisk(deviceFolder(blockPath) ?? ''), 'queue/nr_requests');
  return tags === undefined ? depth : Math.ceil(Number(tags) / 2);
}

/** A queue that polls the device, or why there can be none. */
async function openPolled(request: RingRequest): Promise<UringQueue | Finding> {
  const polling = request.wish === 'hybrid' ? 'hybrid' : 'device';
  if (!request.direct) return { cause: 'polling needs direct I/O', cure: 'open with direct: true (--direct=1)' };
  const obstacle = uringObstacle(polling) ?? pollQueueObstacle(request.blockPath);
  if (obstacle !== undefined) return obstacle;
  const queue = openUringQueue({ ...request, polling, polledDepth: polledDepth(request) });
  if (await takesPolledReads(queue, request.blockSize)) return queue;
  await queue.close();
  return { cause: 'its file system or driver refuses polled reads', cure: 'use the raw device, or ext4 or XFS on it' };
}

/** The warning for a wish to poll that meets an obstacle. It throws if the wish allows no fallback. */
export function pollingFallback(target: string, wish: PollingWish, obstacle: Finding): Finding {
  if (wish !== 'auto') throw errorOf({ code: UNSUPPORTED, ...obstacle }, `cannot use ${wish} polling on ${target}`);
  return inContext('the completion ring is polled in place of the device', obstacle);
}

/** Opens an io_uring queue that polls as nearly as it can to what is wished. Fallbacks are in the queue's warnings. */
export async function openRing(request: RingRequest): Promise<{ queue: UringQueue; polling: Device['polling'] }> {
  if (request.wish === 'none') return { queue: openUringQueue({ ...request, polling: 'none' }), polling: 'none' };
  const polled = await openPolled(request);
  if (!('cause' in polled)) return { queue: polled, polling: 'device' };
  const warning = pollingFallback(request.target, request.wish, polled);
  const queue = openUringQueue({ ...request, polling: 'none' });
  queue.warnings.add(warning);
  return { queue, polling: 'ring' };
}
