/** The engines that reach a file or a block device. */
export const FILE_ENGINES = ['io_uring', 'aio', 'threads'];

/** The options of open() for each of those engines, direct and buffered. */
export const FILE_MODES = FILE_ENGINES.flatMap((engine) => [true, false].map((direct) => ({ engine, direct })));
