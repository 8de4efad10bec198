// The target's fixed limits. docs/serve.md states them.

/** The commands that a host may have outstanding on one queue. */
export const MAX_QUEUE_ENTRIES = 128;
export const MAX_IO_QUEUES = 16;
export const MAX_CAPSULE_DATA_BYTES = 16 * 1024;
/** What one connection may hold for its reads, and as much again for the writes that it has sent R2Ts for. */
export const PATH_BUDGET_BYTES = 2 * 1024 * 1024;
/**
 * What the target asks hosts to zero with one command (WZSL). It takes all that a command can name, which is 65,536
 * blocks, because SPDK's host sends that much whatever it is told.
 */
export const ADVISED_ZEROES_BYTES = 4 * 1024 * 1024;
export const MIN_BLOCK_BYTES = 512;
export const MAX_BLOCK_BYTES = 64 * 1024;
export const MAX_KEEP_ALIVE_MS = 3_600_000;
/** How long closing waits for hosts to take their last answers. */
export const DRAIN_MS = 5000;
export const MAX_ASYNC_EVENTS = 4;
export const NAMESPACE_ID = 1;
