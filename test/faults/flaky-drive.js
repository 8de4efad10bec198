// A drive on a thread of its own, which fails the commands that a test tells it to. It is the model of a PCIe controller,
// or a target behind a relay that answers those commands itself.
import { once } from 'node:events';
import net from 'node:net';
import { parentPort, Worker, workerData } from 'node:worker_threads';
import { open, serve } from 'qpair';
import { onPdus } from '../fabrics/wire.js';
import { ModelController, nextAddress } from '../vfio/model/controller.js';

export const Opcode = { flush: 0, write: 1, read: 2, trim: 9 };
/** CRDT1 to CRDT3 of the controller, in units of 100 ms. */
const RETRY_DELAYS = [2, 1, 250];
const [TIMES, STATUS, OPCODE, FIRST_BLOCK, ATTEMPTS] = [0, 1, 2, 3, 4];
const ANY = -1;

/** `transport` is 'vfio' or 'tcp'. */
export async function startFlakyDrive(transport) {
  const script = new Int32Array(new SharedArrayBuffer(20));
  const worker = new Worker(new URL(import.meta.url), { workerData: { transport, script, address: nextAddress() } });
  const [target] = await once(worker, 'message');
  return {
    target,
    /** Fails the next `times` commands that have this opcode and, if one is given, this first block. */
    fail(times, status, opcode, firstBlock = ANY) {
      script.set([times, status, opcode, firstBlock, 0]);
    },
    /** How many such commands have arrived since `fail`, whether they failed or not. */
    attempts: () => Atomics.load(script, ATTEMPTS),
    stop: () => worker.terminate(),
  };
}

function statusFor({ opcode, firstBlock }) {
  const { script } = workerData;
  if (opcode !== script[OPCODE] || ![ANY, firstBlock].includes(script[FIRST_BLOCK])) return 0;
  return Atomics.add(script, ATTEMPTS, 1) < script[TIMES] ? script[STATUS] : 0;
}

function runModel() {
  const model = new ModelController({ retryDelays: RETRY_DELAYS }, workerData.address).start();
  model.faults.status = statusFor;
  return model.target;
}

function relay(host, port) {
  const target = net.connect(port, '127.0.0.1');
  let queueId = 0;
  let identifyId;
  onPdus(target, (pdu) => {
    if (pdu[0] === 7 && pdu.readUInt16LE(8) === identifyId) {
      for (const [index, delay] of RETRY_DELAYS.entries()) pdu.writeUInt16LE(delay, pdu[3] + 128 + 2 * index);
      identifyId = undefined;
    }
    host.write(pdu);
  });
  onPdus(host, (pdu) => {
    const command = pdu[0] === 4 ? pdu.subarray(8) : undefined;
    if (command?.[0] === 0x7f && command[4] === 1) queueId = command.readUInt16LE(42);
    if (queueId === 0 && command?.[0] === 6 && command[40] === 1) identifyId = command.readUInt16LE(2);
    const status = command && queueId !== 0 && statusFor({ opcode: command[0], firstBlock: command.readUInt32LE(40) });
    if (!status) return void target.write(pdu);
    const response = Buffer.alloc(24);
    response.set([5, 0, 24, 0, 24]);
    response.writeUInt16LE(queueId, 18);
    command.copy(response, 20, 2, 4);
    response.writeUInt16LE(status << 1, 22);
    host.write(response);
  });
  host.on('close', () => target.destroy());
  target.on('close', () => host.destroy());
}

async function runTarget() {
  const { info } = await serve(await open('sim:latency=0,size=16m', { write: true }), { port: 0, write: true });
  const server = net.createServer((host) => relay(host, info.port));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `nvme+tcp://127.0.0.1:${server.address().port}/${info.nqn}/1`;
}

if (workerData?.script !== undefined)
  parentPort.postMessage(workerData.transport === 'vfio' ? runModel() : await runTarget());
