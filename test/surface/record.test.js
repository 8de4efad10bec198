import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, runCommand } from '../support/child.js';
import { scratchDirectory } from '../support/scratch.js';
import { removals } from './record.js';

const RECORD = `qpair exports open
qpair bench --bs=VALUE
qpair bench --thread
ERR_QPAIR_BUSY
qpair tune
  .policy
  .policy.name
qpair serve
  .policy
function open(target: string, options?: OpenOptions): Promise<Disk>;
class Disk {
    readonly size: number;
    close(): Promise<void>;
}
interface OpenOptions {
    depth?: number | undefined;
    engine?: 'auto' | 'threads' | undefined;
}
interface StreamOptions {
    depth?: number | undefined;
}
`;

test.each([
  ['an export', 'exports open', 'exports openDisk'],
  ['a flag', 'qpair bench --bs=VALUE\n', ''],
  ["a flag's use without a value", '--thread', '--thread=VALUE'],
  ['an error code', 'ERR_QPAIR_BUSY', 'ERR_QPAIR_BUSY_NOW'],
  ['a key that another command still has', '  .policy\n', ''],
  ['an option that another type still has', '    depth?: number | undefined;\n', ''],
  ['a member of a union', " | 'threads'", ''],
  ['a parameter', ', options?: OpenOptions', ''],
  ['the right to omit an option', 'engine?:', 'engine:'],
  ['the right to omit a parameter', 'options?:', 'options:'],
  ['a call without arguments', 'close()', 'close(force: boolean)'],
  ["a field's type", 'size: number', 'size: number[]'],
])('the loss of %s is a removal', (_, before, after) => {
  expect(removals(RECORD, RECORD.replace(before, after))).toHaveLength(1);
});

test.each([
  ['a flag', '--thread\n', '--thread\nqpair bench --uuid=VALUE\n'],
  ['a method', '    close', '    sync(): void;\n    close'],
  ['a member of a union', "'threads'", "'aio' | 'threads'"],
  ['a first member of a union', "'auto'", "'aio' | 'auto'"],
  ['an optional parameter', 'close()', 'close(options?: CloseOptions)'],
  ['a base type', 'interface OpenOptions', 'interface OpenOptions extends Limits'],
])('the gain of %s is not a removal', (_, before, after) => {
  expect(RECORD).toContain(before);
  expect(removals(RECORD, RECORD.replace(before, after))).toEqual([]);
});

test('told to update, vitest records an addition and refuses a removal', async () => {
  const root = scratchDirectory();
  const [grown, shrunk] = ['grown.txt', 'shrunk.txt'].map((name) => join(root, name));
  for (const path of [grown, shrunk]) writeFileSync(path, 'first\nsecond\n');
  writeFileSync(join(root, 'vitest.config.js'), 'export default {};');
  const source = `
    import { test } from 'vitest';
    import { expectRecordedAt } from '${ROOT}test/surface/record.js';
    test('grown', () => expectRecordedAt('${grown}', ['first', 'second', 'third']));
    test('shrunk', () => expectRecordedAt('${shrunk}', ['first', 'third']));`;
  writeFileSync(join(root, 'update.test.js'), source);
  const vitest = join(ROOT, 'node_modules/vitest/vitest.mjs');
  const { status, stderr } = await runCommand(process.execPath, [vitest, 'run', '--update'], { cwd: root });
  expect(stderr).toContain('restore them:\nsecond');
  expect(status).toBe(1);
  expect(readFileSync(grown, 'utf8')).toBe('first\nsecond\nthird\n');
  expect(readFileSync(shrunk, 'utf8')).toBe('first\nsecond\n');
});
