// Runs test files inside the guest. They share this one process and run in turn, since starting Node is slow there
// and they share the drives. No test can skip: the guest exists to have every capability.
import { release } from 'node:os';
import { basename } from 'node:path';
import { inspect } from 'node:util';
import { takeTests } from '../support/test.js';

const { files, name, everyKernelOnly, emptyStatus } = JSON.parse(process.argv[2]);
const failures = [];
let passed = 0;

// The runner's own wait must end if a test never settles, or throws from a callback.
let interrupt;
process.on('uncaughtException', (error) => interrupt(error));

async function within(timeoutMs, body) {
  let timer;
  try {
    await new Promise((resolve, reject) => {
      interrupt = reject;
      timer = setTimeout(() => reject(new Error(`not finished after ${timeoutMs} ms`)), timeoutMs);
      Promise.resolve().then(body).then(resolve, reject);
    });
    return [];
  } catch (error) {
    return [error];
  } finally {
    clearTimeout(timer);
  }
}

function report(title, errors, startMs) {
  console.log(`${errors.length === 0 ? 'ok  ' : 'FAIL'} ${title} (${Math.round(performance.now() - startMs)} ms)`);
  for (const error of errors) console.log(inspect(error).replace(/^/gm, '     '));
  if (errors.length === 0) passed++;
  else failures.push(title);
}

async function runTest(title, { body, timeoutMs }) {
  const startMs = performance.now();
  const cleanups = [];
  const errors = await within(timeoutMs, () => body({ after: (cleanup) => cleanups.unshift(cleanup) }));
  for (const cleanup of cleanups) errors.push(...(await within(timeoutMs, cleanup)));
  report(title, errors, startMs);
}

for (const file of files) {
  const area = basename(file, '.test.js');
  const startMs = performance.now();
  const errors = await within(120_000, () => import(file));
  const tests = takeTests();
  if (errors.length === 0 && tests.length === 0) errors.push('it has no test from test/guest/support/test.js');
  if (errors.length > 0) report(`${area} loads`, errors, startMs);
  for (const test of tests) {
    const title = `${area}: ${test.name}`;
    if (title.includes(name) && (test.everyKernel || !everyKernelOnly)) await runTest(title, test);
  }
}

console.log(
  `\n${passed} passed and ${failures.length} failed on Linux ${release()}, in ${Math.round(process.uptime())} s`,
);
for (const title of failures) console.log(`FAIL ${title}`);
// A failed test may have left something open.
process.exit(failures.length > 0 ? 1 : passed > 0 ? 0 : emptyStatus);
