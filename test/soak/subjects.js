// What the soak runs on. A subject is { name, target, options, keeps, faults }: `keeps` says how long its data lasts
// ('always', 'until close' or 'nothing'), and `faults` lists the error codes that it is set up to give. A
// faulty device also has `control`, by which each turn makes it fail.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'qpair';
import { createTestDevice } from 'qpair/testing';
import { POLICY_NAMES } from '#lib/policies/index.js';
import { CLI } from '../support/child.js';
import { createFaultyDevice, missingCapability } from '../support/faulty-device.js';
import { scratchDirectory } from '../support/scratch.js';

const SIZE_BYTES = 8 << 20;

const POLICIES = [
  ...POLICY_NAMES.map((name) => ({ name })),
  { name: 'cinterrupts', barrier: 'strict', outOfOrder: false },
  { name: 'cinterrupts', sideCore: true },
];

function subject(name, target, traits) {
  return { name, target, options: {}, keeps: 'always', faults: [], ...traits };
}

export function fileSubject(name, options) {
  const path = join(scratchDirectory(), 'data');
  writeFileSync(path, Buffer.alloc(SIZE_BYTES));
  return subject(name, path, { options });
}

function faultyDrive(seed) {
  return `sim:latency=50us,jitter=50%,order=random,errors=1%,size=${SIZE_BYTES},seed=${seed}`;
}

/** A target in a process of its own, since a blocking call here would stop it from answering. */
async function serveOnLoopback(target) {
  const args = [CLI, 'serve', target, '--write', '--port=0', '--output-format=json'];
  const child = spawn('setpriv', ['--pdeathsig=KILL', process.execPath, ...args], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  child.on('exit', (status, signal) => {
    throw new Error(`the NVMe/TCP target ended with ${status ?? signal}`);
  });
  const [announcement] = await once(child.stdout, 'data');
  return JSON.parse(announcement).target;
}

async function failingDevices() {
  const missing = missingCapability('raw');
  if (missing) console.log(`skipped: a failing block device: ${missing}`);
  if (missing) return [];
  const { target, control } = await createFaultyDevice({ sizeBytes: SIZE_BYTES });
  return [subject('failing device', target, { control, faults: ['EIO'] })];
}

/** A subject for each backend that needs no drive. What they use goes when the process exits. */
export async function localSubjects(seed) {
  const device = await createTestDevice({ size: SIZE_BYTES });
  const [plain, digested] = await Promise.all([1, 2].map(() => serveOnLoopback(faultyDrive(seed))));
  const faults = ['ERR_QPAIR_NVME_READ_ERROR', 'ERR_QPAIR_NVME_WRITE_FAULT', 'ERR_QPAIR_NVME_INTERNAL'];
  return [
    fileSubject('file', { engine: 'io_uring' }),
    fileSubject('cached file', { direct: false }),
    fileSubject('Linux AIO', { engine: 'aio' }),
    fileSubject('cached file on Linux AIO', { engine: 'aio', direct: false }),
    fileSubject('thread pool', { engine: 'threads' }),
    subject(`${device.kind} device`, device.target),
    ...(await failingDevices()),
    subject('sim', faultyDrive(seed), { keeps: 'until close', faults: ['EIO'] }),
    subject('null', 'null:', { keeps: 'nothing' }),
    subject('NVMe/TCP', plain, { faults }),
    subject('NVMe/TCP with digests', `${digested}?digest=1&batching=i10`, { faults }),
  ];
}

export function namedSubjects(targets) {
  return targets.map((target) => subject(target, target));
}

/** The policies that a subject can have here. It says why each of the others is left out. */
export async function policiesOf({ name, target, options }) {
  const usable = [];
  for (const policy of POLICIES) {
    try {
      await (await open(target, { ...options, policy })).close();
      usable.push(policy);
    } catch (error) {
      if (error.code !== 'ERR_QPAIR_UNSUPPORTED') throw error;
      console.log(`skipped: ${name} under ${JSON.stringify(policy)}: ${error.message}`);
    }
  }
  return usable;
}
