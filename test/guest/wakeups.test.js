import assert from 'node:assert/strict';
import { LATE_FLAG } from './runner/programs.js';
import { run } from './support/system.js';
import { test } from './support/test.js';

// The guest is x86, whose flag is never late, so the program hides the flag itself.
test('a completion whose flag shows late, as it may on arm64, is not slept through', { everyKernel: true }, () => {
  const [trusting, wary] = run(LATE_FLAG).split('\n');
  assert.equal(trusting, 'sleeps', 'a ring that trusts the flag loses the wake-up');
  assert.equal(wary, 'wakes');
});
