import { constants } from 'node:os';
import { basename } from 'node:path';
import { arenas } from '../../base/arena.js';
import { errorOf, UNSUPPORTED } from '../../base/errors.js';
import type { Finding } from '../../base/finding.js';
import { inContext } from '../../base/finding.js';
import { Op } from '../../base/operations.js';
import { attribute } from '../../base/os/sysfs.js';
import type { PollingWish } from '../../base/request.js';
import { Flag, insistsOnPolling, Wait } from '../../base/request.js';
import { nextTurn } from '../../base/timers.js';
import type { SqThread } from '../tuning.js';
import { FileQueue, type QueuedFile } from './queue.js';
import { uringObstacle } from './uring.js';

/** Why sysfs says that a disk cannot be polled; undefined if it can. */
function pollQueueObstacle(disk: string | undefined): Finding | undefined {
  if (disk === undefined) {
    return { cause: 'it is not on a block device that sysfs shows', cure: 'use a file on an NVMe drive' };
  }
  if (attribute(disk, 'queue/io_poll') === '1') return undefined;
  const cure = basename(disk).startsWith('nvme')
    ? 'boot with nvme.poll_queues=N, or load the nvme module with poll_queues=N'
    : 'use an NVMe drive with nvme.poll_queues=N, or null_blk with poll_queues=N';
  return { cause: `the device ${basename(disk)} has no poll queues`, cure };
}

/** Reads the first block of a file that has a queue of its own, and resolves to the result. */
export async function trialRead(file: QueuedFile, blockSize: number, flags: number): Promise<number> {
  const arena = new (arenas().Arena)(blockSize);
  const { table } = file;
  table.ops[0] = Op.read;
  table.flags[0] = flags;
  table.positions[0] = 0;
  table.lengths[0] = blockSize;
  table.arenas[0] = arena.id;
  table.offsets[0] = 0;
  table.files[0] = file.file;
  table.submissions[0] = 0;
  const look = new Wait();
  for (let submit = 1; file.enter(submit, look) === 0; submit = 0)
    await new Promise<void>((resolve) => nextTurn(resolve));
  arena.close();
  return table.results[0];
}

export interface PollingRequest {
  /** The sysfs folder of the disk whose queues the requests will take. */
  readonly disk: string | undefined;
  readonly wish: PollingWish;
  readonly direct: boolean;
  readonly blockSize: number;
  readonly slots: number;
  /** For NVMe passthrough. */
  readonly namespaceId?: number;
  readonly sqThread: SqThread | undefined;
  /** Why polling is unsafe. It is then done only for a wish that allows no fallback. */
  readonly hazard?: Finding | undefined;
}

/**
 * The most polled requests to have in flight on a file or by passthrough: half of the device's blk-mq tags. A polled
 * request keeps its tag until it is polled for, so the ring must never hold them all, and the kernel divides the tags
 * among the active namespaces of a controller.
 */
function polledDepth({ disk = '', slots }: PollingRequest): number {
  const tags = attribute(disk, 'queue/nr_requests');
  return tags === undefined ? slots : Math.ceil(Number(tags) / 2);
}

/** Has `serve` put a file on a new queue that polls its device. Resolves to that file, or to why it cannot be polled. */
export async function openPolled<File extends QueuedFile>(
  request: PollingRequest,
  serve: (queue: FileQueue) => File,
): Promise<File | Finding> {
  const { slots, namespaceId, sqThread } = request;
  const polling = request.wish === 'hybrid' ? 'hybrid' : 'device';
  if (!request.direct) return { cause: 'polling needs direct I/O', cure: 'open with direct: true (--direct=1)' };
  const obstacle = uringObstacle(polling) ?? pollQueueObstacle(request.disk);
  if (obstacle !== undefined) return obstacle;
  if (request.hazard !== undefined && !insistsOnPolling(request.wish)) return request.hazard;
  const file = serve(new FileQueue({ slots, polling, polledDepth: polledDepth(request), namespaceId, sqThread }));
  // A ring can be made for a file that then refuses each polled read.
  if ((await trialRead(file, request.blockSize, Flag.quiet)) !== -constants.errno.EOPNOTSUPP) return file;
  file.leaveQueue();
  return { cause: 'its file system or driver refuses polled reads', cure: 'use the raw device, or ext4 or XFS on it' };
}

/** The warning for a wish to poll that meets an obstacle. It throws if the wish allows no fallback. */
export function pollingFallback(target: string, wish: PollingWish, obstacle: Finding): Finding {
  if (insistsOnPolling(wish))
    throw errorOf({ code: UNSUPPORTED, ...obstacle }, `cannot use ${wish} polling on ${target}`);
  if (wish === 'quiet') return inContext('unmarked requests save wake-ups, but no hardware interrupts', obstacle);
  return inContext('the completion ring is polled in place of the device', obstacle);
}
