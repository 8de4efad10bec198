import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as qpair from 'qpair';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ROOT, runScript } from '../support/child.js';
import { installPackage } from '../support/packages.js';
import { PORTABLE_POLICIES } from '../support/policies.js';
import { scratchDirectory } from '../support/scratch.js';
import { waitsOf } from './waits.js';

/** `install` is source that may use `sinon`, the fake timers of which Jest's and vitest's are made. */
const FAKES = {
  // Node's own streams stop with a fake nextTick on the real process object, as those of node:fs do.
  "Sinon's": { install: 'sinon.install()', hasStreams: false },
  // Jest gives a test a copy of the process object, so Node itself keeps the real nextTick.
  "Sinon's on a copy of process, like Jest's": {
    install: `
      const copy = Object.create(process, { nextTick: { value: process.nextTick, writable: true } });
      globalThis.process = copy;
      sinon.install();`,
    hasStreams: true,
  },
  "node:test's": { install: "require('node:test').mock.timers.enable()", hasStreams: true },
};

describe.each(Object.entries(FAKES))('under fake timers (%s)', { timeout: 240_000 }, (_, { install, hasStreams }) => {
  test.for(['before', 'after'])('nothing hangs if they come %s the import', async (order, context) => {
    const sinon = await installPackage('@sinonjs/fake-timers', '15.5.0');
    if (sinon === undefined) context.skip('@sinonjs/fake-timers is not on npm here');
    const source = `
      import { writeSync } from 'node:fs';
      import { createRequire } from 'node:module';
      import { waitsOf } from './test/runtimes/waits.js';
      const require = createRequire(process.cwd() + '/');
      const sinon = require(${JSON.stringify(sinon)});
      ${order === 'after' ? "await import('qpair'); await import('qpair/fs');" : ''}
      ${install};
      require('node:module').syncBuiltinESMExports();
      const { policies, requests, streams } = waitsOf(await import('qpair'), ${JSON.stringify(scratchDirectory())});
      const steps = { ...policies(${JSON.stringify(PORTABLE_POLICIES)}), ...requests, ...(${hasStreams} && streams) };
      for (const [name, step] of Object.entries(steps)) {
        writeSync(1, name + ': ');
        writeSync(1, (await step()) + '\\n');
      }`;
    const { status, stdout, stderr } = await runScript(source, { timeout: 20_000 });
    const lines = stdout.trimEnd().split('\n');
    expect({ status, failed: lines.filter((line) => !line.endsWith(': true')) }, stderr).toEqual({
      status: 0,
      failed: [],
    });
  });
});

test("nothing hangs under vitest's fake timers, and none of them is started", { timeout: 20_000 }, async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const { policies, requests, streams } = waitsOf(qpair, scratchDirectory());
  for (const [name, step] of Object.entries({ ...policies(PORTABLE_POLICIES), ...requests, ...streams })) {
    expect([name, await step(), vi.getTimerCount()]).toEqual([name, true, 0]);
  }
});

// This covers the paths that need a drive: polled rings, VFIO and a controller's start-up.
test('the library takes its timers and clocks only from lib/base', () => {
  const fakeable =
    /\b(set|clear)(Timeout|Interval|Immediate)\(|queueMicrotask|process\.(nextTick|hrtime)|performance\.now|Date\.now|new Date\(\)|'node:timers/;
  const users = readdirSync(join(ROOT, 'lib'), { recursive: true })
    .filter((file) => file.endsWith('.ts') && !/^(cli|studies|report|workload)\//.test(file))
    .filter((file) => fakeable.test(readFileSync(join(ROOT, 'lib', file), 'utf8')));
  expect(users.sort()).toEqual(['base/system.ts', 'base/timers.ts']);
});
