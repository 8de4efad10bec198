import { diagnose } from 'qpair';
import { expect, test } from 'vitest';
import { plug } from '../vfio/support.js';

const broken = ({ engines, policies }) =>
  [...engines, ...policies].filter(({ works }) => !works).map(({ name }) => name);
const starts = (model) => model.events.filter((event) => event !== 'disable');

test.for([
  ['many queues', {}],
  ['one queue', { queueCount: 1, vectors: 2 }],
])('a controller with %s is started once, and shut down at the end', async ([, options]) => {
  const model = plug(options);
  const diagnosis = await diagnose(model.target);
  expect(starts(model)).toEqual(['enable', 'shutdown']);
  expect(broken(diagnosis)).toEqual(['hybrid']);
  expect(diagnosis.drive.model).toBe('qpair model');
});

test('a controller is started once, and described, though its namespace is refused', async () => {
  const model = plug({ namespaces: [{ blockSize: 512, sizeBytes: 1 << 20, metadataBytes: 8 }] });
  const { engines, drive } = await diagnose(model.target);
  expect(starts(model)).toEqual(['enable', 'shutdown']);
  expect(engines).toMatchObject([
    { name: 'vfio', works: false, cause: expect.stringContaining('8 bytes of metadata') },
  ]);
  expect(drive.model).toBe('qpair model');
});

test('a wish for host memory, and a shutdown that never ends, are each noted once', async () => {
  const model = plug({ preferredHostPages: 16_384 });
  model.faults.holdShutdown = () => true;
  const { notes } = await diagnose(`${model.target}?shutdown-timeout=20ms`);
  model.faults.holdShutdown = () => false;
  for (const words of [/host memory buffer/, /did not shut down/]) {
    expect(notes.filter(({ cause }) => words.test(cause))).toHaveLength(1);
  }
});
