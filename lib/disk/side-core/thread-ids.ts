/**
 * The kernel's numbers for the threads of the side cores that this thread has open. io_uring names its own threads after
 * the one that they serve, so a benchmark needs these to count their CPU time.
 */
export const sideCoreThreadIds = new Set<number>();
