import { conformanceCases } from '../conformance/cases.js';
import { MODES, nullBlk } from './support/disks.js';
import { drive } from './support/system.js';
import { test } from './support/test.js';

const TARGETS = {
  'a namespace of 512 B blocks': async () => (await drive('small')).block,
  'a namespace of 4 KiB blocks': async () => (await drive('large')).block,
  'passthrough with 512 B blocks': async () => (await drive('small')).generic,
  'passthrough with 4 KiB blocks': async () => (await drive('large')).generic,
  null_blk: async (after) => (await nullBlk(after)).block,
};

async function conform(target, options) {
  for (const { name, run } of conformanceCases) {
    await run({ target, options, runs: 2 }).catch((cause) => Promise.reject(new Error(name, { cause })));
  }
}

for (const [kind, find] of Object.entries(TARGETS)) {
  for (const policy of MODES) {
    test(`${kind}, under ${policy}`, { everyKernel: true }, async ({ after }) =>
      conform(await find(after), { policy }),
    );
  }
  if (kind.startsWith('passthrough')) continue;
  test(`${kind}, on aio`, { everyKernel: true }, async ({ after }) => conform(await find(after), { engine: 'aio' }));
}
