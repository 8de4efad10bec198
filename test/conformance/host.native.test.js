import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { FILE_ENGINES } from '../support/engines.js';
import { PORTABLE_POLICIES } from '../support/policies.js';
import { scratchDirectory } from '../support/scratch.js';
import { conformanceCases } from './cases.js';

const file = join(scratchDirectory(), 'data.bin');
writeFileSync(file, '');
truncateSync(file, 8 << 20);

const BACKENDS = {
  ...Object.fromEntries(
    FILE_ENGINES.flatMap((engine) => [
      [`a file on ${engine}`, { target: file, options: { engine } }],
      [`a cached file on ${engine}`, { target: file, options: { engine, direct: false }, policies: ['interrupt'] }],
    ]),
  ),
  'a file on a side core': { target: file, policies: [{ name: 'cinterrupts', sideCore: true }] },
  'sim:': { target: 'sim:latency=20us,jitter=50%,order=random,size=8g' },
  'null:': { target: 'null:', keepsData: false },
};

for (const [backend, { target, options, policies = PORTABLE_POLICIES, keepsData = true }] of Object.entries(BACKENDS)) {
  describe.each(policies)(`${backend} under %s`, (policy) => {
    const subject = { target, options: { ...options, policy }, runs: policy === 'interrupt' ? 40 : 10 };
    for (const { name, run, readsBack } of conformanceCases) {
      if (keepsData || !readsBack) test(name, () => run(subject));
    }
  });
}
