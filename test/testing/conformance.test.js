import { diagnose, open } from 'qpair';
import { createTestDevice } from 'qpair/testing';
import { afterAll, describe, expect, test } from 'vitest';
import { conformanceCases } from '../conformance/cases.js';
import { POLICY_NAMES } from '../support/policies.js';

// With QPAIR_TEST_DEVICE set, this is the conformance suite on a physical drive.
const device = await createTestDevice();
afterAll(() => device.remove());

const { engines, policies } = await diagnose(device.target);
const hybrid = policies.find(({ name }) => name === 'hybrid');
const subjects = POLICY_NAMES.filter((policy) => policy !== 'hybrid' || hybrid.works).map((policy) => ({ policy }));
if (engines.some(({ name, target }) => name === 'threads' && target === device.target)) {
  subjects.push({ engine: 'aio' }, { engine: 'threads' });
}

describe.each(subjects)(`the ${device.kind} test device ${device.target}, with %o`, (options) => {
  for (const { name, run } of conformanceCases) test(name, () => run({ target: device.target, options, runs: 10 }));
});

if (!hybrid.works) {
  test('hybrid is refused where doctor says that it does not work', async () => {
    await expect(open(device.target, { policy: 'hybrid' })).rejects.toMatchObject({ code: 'ERR_QPAIR_UNSUPPORTED' });
  });
}
