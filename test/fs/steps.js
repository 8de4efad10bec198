// Random sequences of calls. A step is plain data, so that two libraries can each be given fresh arguments.
import { constants } from 'node:fs';
import fc from 'fast-check';

const { O_APPEND, O_CREAT, O_DIRECTORY, O_DSYNC, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } =
  constants;

const any = fc.constantFrom;
/** Mostly `usual`, and now and then one of the `odd` values. */
const mostly = (usual, ...odd) => fc.oneof({ arbitrary: usual, weight: 9 }, { arbitrary: any(...odd), weight: 1 });
const some = (fields) => fc.record(fields, { requiredKeys: [] });
const step = (name, ...args) => fc.tuple(fc.constant(name), ...args);

/** The sizes lie around the limits of one call and of one piece. */
const size = fc.oneof(
  { arbitrary: fc.nat(9000), weight: 8 },
  { arbitrary: any(0, 1, 61_184, 61_185, 65_536, 524_288, 524_289, 1_200_000), weight: 1 },
);
const name = mostly(any('a', 'b', 'large', 'new'), 'folder', 'link', 'dangling', 'a/b', 'none/c', 'null:', 'é 😀', '');
const path = mostly(
  fc.record({ path: name, as: any('string', 'string', 'string', 'Buffer', 'URL') }),
  { path: 'x'.repeat(300), as: 'string' },
  { path: 'a\0', as: 'string' },
  { path: '/dev/null', as: 'string' },
  null,
  7.5,
);
const flags = mostly(
  any(undefined, 'r', 'r+', 'r+', 'r+', 'w', 'w+', 'w+', 'a', 'a+', 'a+', 'wx', 'xw+', 'ax', 'ax+', 'rs', 'rs+', 'as+'),
  ...[O_RDONLY | O_NOFOLLOW, O_RDONLY | O_DIRECTORY, O_RDONLY | O_TRUNC, O_RDWR | O_NONBLOCK, O_RDWR | O_DSYNC],
  ...[O_WRONLY | O_APPEND, O_RDONLY | O_CREAT, O_WRONLY | O_RDWR, null, '', 'rw', 'sr+', 'sa', 1.5],
);
const mode = mostly(any(undefined, 0o600, 0o755, '640'), null, 0o100644, -1, 'nine', {});
const encoding = mostly(any(undefined, 'utf8', 'latin1', 'hex', 'base64', 'utf16le'), null, '', 'UTF-8', 'klingon');
const position = mostly(fc.oneof(any(null, undefined), size), -1, -2, 1.5, Number.NaN, 3n, '3', 2 ** 53);
const offset = mostly(any(undefined, 0, 0, 1, 100), null, -1, 0.5, 1e7, '1');
const length = mostly(any(undefined, undefined, 0, 1, 100, 5000), null, -1, 1e7);
const view = fc.record({
  view: any('Buffer', 'Buffer', 'Uint8Array', 'Uint16Array', 'DataView', 'shared'),
  size,
  seed: fc.nat(255),
});
const text = any('', 'a', 'abcd', 'first\nsecond\r\n', 'é 😀', '\ud800', 'c0ffee'.repeat(3000));
const data = mostly(
  fc.oneof(view, text, fc.record({ chunks: fc.array(fc.oneof(view, text), { maxLength: 3 }), isAsync: fc.boolean() })),
  ...[null, 42, {}, [42], [[1, 2]]],
);
const signal = mostly(any(undefined, { aborts: 'never' }), { aborts: 'before' }, { aborts: 'at once' }, 'signal');
const readOptions = mostly(fc.oneof(encoding, some({ encoding, signal }), some({ flag: flags })), 5, true);
const writeOptions = mostly(
  fc.oneof(encoding, some({ encoding, signal, mode, flag: flags, flush: mostly(fc.boolean(), null, 'yes') })),
  5,
);
const vector = mostly(fc.array(view, { maxLength: 4 }), null, 'text', ['text']);
const start = mostly(any(undefined, 0, 5, 70_000), -1);
const readStream = some({ start, end: any(undefined, 0, 99, 600_000), encoding, highWaterMark: any(5000, 1 << 20) });
const writeStream = some({ start, encoding, flush: fc.boolean() });
/** Node leaks a handle's descriptor if it refuses the range of a stream on it. */
const hasRange = ({ start = 0, end = Infinity }) => start >= 0 && start <= end;
const chunks = fc.array(fc.oneof(text, fc.record({ view: any('Buffer'), size, seed: fc.nat(255) })), { maxLength: 4 });

const onPath = fc.oneof(
  step('open', path, flags, mode),
  step('readFile', path, readOptions),
  step('writeFile', path, data, writeOptions),
  step('appendFile', path, data, writeOptions),
  step('createReadStream', path, fc.oneof(encoding, readStream, some({ flags }))),
  step('createWriteStream', path, fc.oneof(encoding, writeStream, some({ flags, mode })), chunks),
  step('unlink', any('a', 'new')),
);

const onHandle = fc.oneof(
  { arbitrary: step('read', view, offset, length, position), weight: 4 },
  step('read', mostly(view, 'text', 7, []), some({ offset, length, position })),
  step('read', fc.option(some({ buffer: mostly(view, 'text'), offset, length, position }))),
  { arbitrary: step('write', view, offset, length, position), weight: 4 },
  step('write', view, some({ offset, length, position })),
  step('write', mostly(text, 42, null, {}), position, encoding),
  step('readv', vector, position),
  step('writev', vector, position),
  step('readFile', readOptions),
  step('writeFile', data, writeOptions),
  step('appendFile', data, writeOptions),
  step('stat', any(undefined, {}, { bigint: true })),
  step('truncate', mostly(size, undefined, -5, 0.5, '1', null)),
  step('sync'),
  step('datasync'),
  step('chmod', mostly(any(0o600, '644'), 'nine')),
  step('utimes', any(1, new Date(2000)), mostly(any(1000.5), 'never')),
  fc.oneof(
    step('close'),
    step('createReadStream', readStream.filter(hasRange)),
    step('createWriteStream', writeStream.filter(hasRange), chunks),
    step('readLines'),
    step('readableWebStream', any({ type: 'bytes' })),
    step('byPath', any('readFile'), readOptions),
    step('byPath', any('writeFile', 'appendFile'), data),
  ),
);

/** A sequence starts with two handles, and each later step names a handle by a number, or none. */
export const sequences = fc
  .tuple(
    fc.array(step('open', fc.record({ path: any('a', 'large'), as: any('string') }), flags), {
      minLength: 2,
      maxLength: 2,
    }),
    fc.array(
      fc.oneof(fc.record({ call: onPath }), { arbitrary: fc.record({ handle: fc.nat(3), call: onHandle }), weight: 3 }),
      { maxLength: 24, size: 'max' },
    ),
  )
  .map(([opens, steps]) => [...opens.map((call) => ({ call })), ...steps]);
