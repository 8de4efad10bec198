// vitest maps an error's stack to lib/, but not that of its cause, which is where fast-check puts a property's failure.
import { afterEach } from 'vitest';

afterEach(({ task }) => {
  for (const error of task.result?.errors ?? []) {
    if (!error.message.startsWith('Property failed') || typeof error.cause?.stack !== 'string') continue;
    error.stack = error.cause.stack;
    error.cause.stack = '';
  }
});
