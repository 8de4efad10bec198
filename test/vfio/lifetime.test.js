// Start-up, reset and shutdown of a controller that is less than polite.
import { open } from 'qpair';
import { describe, expect, test } from 'vitest';
import { vfio } from '#lib/backends/vfio/native.js';
import { defineJobs } from '#lib/workload/jobs/define.js';
import { runJobs } from '#lib/workload/run/run.js';
import { runScript } from '../support/child.js';
import { openOn, plug, until } from './support.js';

const SILENCE_MS = 250;
const DELETE_SUBMISSION_QUEUE = 0;
const read = (disk, block = 2) => disk.read(disk.allocate(512), block * 512);
const hasty = (model) => `${model.target}?shutdown-timeout=20ms`;

function vanishAt(model, when, durationMs) {
  model.faults.changed = (event) => event === when && model.vanish(durationMs);
}

/** Makes a read time out and outlast its abort, which brings a reset. */
function forceReset(model, disk) {
  model.faults.hold = ({ firstBlock }) => firstBlock < 2 && !model.events.includes('disable');
  model.faults.refuseAborts = true;
  return read(disk, 0).catch(({ code }) => code);
}

/** Whether the controller is a bus master. It tries the admin queue, so another user must keep that mapped. */
const canReachMemory = (model) => model.bus.read(model.submissionQueues.get(0).address, Buffer.alloc(4)) === 0;

describe('registers that read as all ones', () => {
  test.for(['open', 'enable', 'close', 'shutdown'])('are waited for at %s', async (when) => {
    const model = plug({ volatileCache: true });
    vanishAt(model, when, SILENCE_MS);
    if (when === 'open') model.vanish(SILENCE_MS);
    const disk = await openOn(model);
    expect(await read(disk)).toBe(512);
    if (when === 'close') model.vanish(SILENCE_MS);
    await disk.close();
    expect([model.events, disk.info.warnings]).toEqual([['enable', 'shutdown'], []]);
  });

  test('are waited for in a reset, by the disk that resets and by one that is busy', async () => {
    const model = plug();
    // The bystander looks at the controller four times a timeout, so at least once while it is silent.
    const [disk, bystander] = [await openOn(model, { timeout: '40ms' }), await openOn(model, { timeout: '2s' })];
    vanishAt(model, 'disable', 600);
    const results = await Promise.all([forceReset(model, disk), read(bystander, 1)]);
    expect([...results, await read(disk)]).toEqual(['ERR_QPAIR_TIMEOUT', 512, 512]);
  });

  test('for good mean a removal, at open, in a reset and at close', async () => {
    const [opening, resetting, closing] = [plug(), plug(), plug({ volatileCache: true })];
    const [busy, idle] = [await openOn(resetting, { timeout: '40ms' }), await open(closing.target, { write: true })];
    opening.remove();
    vanishAt(resetting, 'disable', Infinity);
    closing.remove();
    const attempts = [open(opening.target), forceReset(resetting, busy).then(() => read(busy)), idle.close()];
    const errors = (await Promise.allSettled(attempts)).map(({ reason }) => reason);
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('ERR_QPAIR_NVME_REMOVED'));
    expect(errors[0].message).toMatch(/has not answered for 2000 ms .*all ones.*removed or has lost power/);
  });
});

describe('a controller starts if it was left', () => {
  test.for([
    ['running', { cc: 0x460001, csts: 1 }, ['disable', 'enable']],
    ['shut down', { cc: 0x464001, csts: 9 }, ['disable', 'enable']],
    ['running, with a fatal status', { cc: 0x460001, csts: 3 }, ['disable', 'enable']],
    ['disabled, with a fatal status', { cc: 0, csts: 2 }, ['enable', 'disable', 'enable']],
  ])('%s', async ([, left, events]) => {
    const model = plug({ left });
    expect(await read(await openOn(model))).toBe(512);
    expect(model.events).toEqual(events);
  });

  test('in the middle of a shutdown, which is not cut short', async () => {
    const model = plug({ left: { cc: 0x464001, csts: 5 } });
    let steps = 0;
    model.faults.holdShutdown = () => steps++ < 100;
    await openOn(model);
    expect(model.events).toEqual(['disable', 'enable']);
  });
});

test('a slow start is waited for, if CAP.TO is 0 or CRTO allows it', async () => {
  const models = [
    plug({ timeoutUnits: 0 }),
    plug({ timeoutUnits: 1, readyTimeoutUnits: 600 }),
    plug({ timeoutUnits: 1 }),
  ];
  let isOver = false;
  for (const model of models) model.faults.holdStart = () => !isOver;
  const patient = Promise.all(models.slice(0, 2).map((model) => openOn(model)));
  await until(() => models[0].enables + models[1].enables === 2);
  await expect(openOn(models[2])).rejects.toThrow(/did not become ready in 2500 ms/);
  isOver = true;
  expect(await Promise.all((await patient).map((disk) => read(disk)))).toEqual([512, 512]);
});

describe('a shutdown that never ends', () => {
  function stuckModel(options) {
    const model = plug({ volatileCache: true, ...options });
    model.faults.holdShutdown = () => true;
    return model;
  }

  test('is an error where writes may be in the cache, and the drive opens again', async () => {
    const model = stuckModel();
    const [writer, reader] = [await open(hasty(model), { write: true }), await open(hasty(model))];
    await writer.close();
    await expect(reader.close()).rejects.toMatchObject({
      code: 'ERR_QPAIR_TIMEOUT',
      message: expect.stringMatching(
        /did not shut down in 20 ms.*may be lost; flush before closing.*shutdown-timeout=/,
      ),
    });
    expect(model.bus.mappingCount()).toBe(0);
    model.faults.holdShutdown = () => false;
    expect(await read(await openOn(model))).toBe(512);
  });

  test.for([
    ['that was only read', {}, {}, /wait longer/],
    ['without a cache', { volatileCache: false }, { write: true }, /wait longer/],
    ['from VMware', { pciId: 0x15ad_07f0 }, {}, /VMware.*wait less/],
    ['on a side core', {}, { policy: { name: 'cinterrupts', sideCore: true } }, /wait longer/],
  ])('is a warning for a drive %s', async ([, drive, options, cure]) => {
    const disk = await open(hasty(stuckModel(drive)), options);
    await disk.close();
    expect(disk.info.warnings).toEqual([expect.stringMatching(/did not shut down in 20 ms.*nothing .* is at risk/)]);
    expect(disk.info.warnings[0]).toMatch(cure);
  });

  test('ends DMA while the memory is still mapped', async () => {
    const model = stuckModel();
    const disk = await open(hasty(model));
    const session = vfio().openVfioSession(model.address);
    await session.opened;
    const before = canReachMemory(model);
    await disk.close();
    const after = [canReachMemory(model), model.bus.mappingCount()];
    await session.close();
    expect([before, ...after]).toEqual([true, false, 1]);
  });

  test.for([
    ['read', undefined, [expect.stringMatching(/did not shut down/)]],
    ['write', 'ERR_QPAIR_TIMEOUT', []],
  ])('leaves a benchmark of %s its result', async ([rw, code, warnings]) => {
    const jobs = defineJobs([{ rw, size: '64k', iodepth: '8', direct: '1' }], hasty(stuckModel()));
    const [result] = await runJobs(jobs, { allowDestroy: true });
    expect([result[rw].latency.count, result.error?.code, result.warnings]).toEqual([16, code, warnings]);
  });
});

test.for([
  ['read', 0, /warning: .* did not shut down in 20 ms/],
  ['write', 1, /failed \(ERR_QPAIR_TIMEOUT\).* did not shut down in 20 ms/],
])(
  'qpair bench of %s starts a drive once, and prints its result though the shutdown never ends',
  async ([rw, code, words]) => {
    const source = `
    import { ModelController } from ${JSON.stringify(new URL('./model/controller.js', import.meta.url))};
    const model = new ModelController({ volatileCache: true });
    setInterval(() => model.step(), 1).unref();
    model.faults.holdShutdown = () => true;
    model.faults.changed = (event) => process.stderr.write('model: ' + event + '\\n');
    const job = '--rw=${rw} --size=64k --iodepth=8 --output-format=json --allow-destroy'.split(' ');
    process.argv = [process.execPath, 'qpair', 'bench', model.target + '?shutdown-timeout=20ms', ...job];
    await import('#lib/cli/main.js');`;
    const { status, stdout, stderr } = await runScript(source);
    expect(stderr).toMatch(words);
    expect([status, JSON.parse(stdout).jobs[0][rw].total_ios]).toEqual([code, 16]);
    expect(stderr.match(/(?<=model: )\w+/g)).toEqual(['enable', 'shutdown']);
  },
);

test('a controller that does not delete its queues is still shut down, without a restart', async () => {
  const model = plug();
  const disk = await open(`${model.target}?shutdown-timeout=200ms`);
  model.faults.ignoreAdmin = ({ opcode }) => opcode === DELETE_SUBMISSION_QUEUE;
  await disk.close();
  expect(model.events).toEqual(['enable', 'shutdown']);
});

test.for([
  [[1, 0, 0], true],
  [[0, 0, 0], false],
])(
  'with retry delays of %j, Advanced Command Retry is %s after a start and after a reset',
  async ([retryDelays, on]) => {
    const model = plug({ retryDelays });
    const disk = await openOn(model, { timeout: '40ms' });
    const atFirst = model.advancedRetry;
    await forceReset(model, disk);
    await read(disk);
    expect([atFirst, model.advancedRetry, model.enables]).toEqual([on, on, 2]);
  },
);

test('a drive that wants a host memory buffer opens with a warning', async () => {
  const model = plug({ preferredHostPages: 16384, minimumHostPages: 8192 });
  const { warnings } = (await openOn(model)).info;
  expect(warnings).toEqual([
    expect.stringMatching(/host memory buffer of 64 MiB.*kernel's driver gives one.*qpair unbind/),
  ]);
});
