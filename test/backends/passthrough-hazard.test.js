import { expect, test } from 'vitest';
import { pollingHazard } from '#lib/backends/passthrough/hazard.js';

test.each(['5.19.17', '6.1.0-50-amd64', '6.6.87.2-microsoft-standard-WSL2', '6.7-rc8'])(
  'polled passthrough is unsafe on Linux %s',
  (kernel) => expect(pollingHazard(kernel).cause).toContain(`Linux ${kernel} can panic`),
);

test.each(['6.8.0-31-generic', '6.8-rc1', '6.12.117+deb13-amd64', '7.0.0'])(
  'polled passthrough is safe on Linux %s',
  (kernel) => expect(pollingHazard(kernel)).toBeUndefined(),
);
