import { runOrThrow } from '../../nvme/admin.js';
import { AdminOp, type Command } from '../../nvme/command.js';
import { pause, type Steps } from '../../nvme/steps.js';
import type { VfioController } from './controller.js';
import { type QueuePair, type Ring, vfio } from './native.js';

const CONTIGUOUS = 1;
const INTERRUPTS = 2;

/** What exists at the controller under one queue id. */
const Built = { nothing: 0, completionQueue: 1, both: 2 } as const;

function* create(controller: VfioController, what: string, command: Command, address: number): Steps<void> {
  const pointing = { name: controller.name, run: () => controller.run(command, undefined, address) };
  yield* runOrThrow(pointing, `create ${what}`, command);
}

function* deleteRing(controller: VfioController, { id }: Ring, timeoutMs?: number): Steps<void> {
  const admin = { name: controller.name, run: (command: Command) => controller.run(command, undefined, 0, timeoutMs) };
  const notes = controller.queueNotes;
  if (notes[id] === Built.both) {
    yield* runOrThrow(admin, `delete submission queue ${id}`, {
      opcode: AdminOp.deleteSubmissionQueue,
      dword10: id,
    });
    notes[id] = Built.completionQueue;
  }
  if (notes[id] === Built.completionQueue) {
    yield* runOrThrow(admin, `delete completion queue ${id}`, {
      opcode: AdminOp.deleteCompletionQueue,
      dword10: id,
    });
    notes[id] = Built.nothing;
  }
}

function* createRing(controller: VfioController, ring: Ring): Steps<void> {
  const { id, vector } = ring;
  // A worker that was terminated leaves its queues behind.
  yield* deleteRing(controller, ring);
  const completions = {
    opcode: AdminOp.createCompletionQueue,
    dword10: ((ring.completionEntries - 1) << 16) | id,
    dword11: CONTIGUOUS | (vector === undefined ? 0 : INTERRUPTS | (vector << 16)),
  };
  yield* create(controller, `completion queue ${id}`, completions, ring.completionAddress);
  controller.queueNotes[id] = Built.completionQueue;
  const submissions = {
    opcode: AdminOp.createSubmissionQueue,
    dword10: ((ring.submissionEntries - 1) << 16) | id,
    dword11: CONTIGUOUS | (id << 16),
  };
  yield* create(controller, `submission queue ${id}`, submissions, ring.submissionAddress);
  controller.queueNotes[id] = Built.both;
}

/** Creates the rings of a suspended pair at the controller, and lets its requests go. */
export function createQueues(controller: VfioController, pair: QueuePair): Steps<void> {
  return controller.exclusively(function* () {
    const epoch = controller.session.epoch();
    for (const ring of pair.rings) yield* createRing(controller, ring);
    yield* pause(controller.quirks.delayAfterQueueMs ?? 0);
    vfio().resumeQueuePair(pair.handle, epoch);
  });
}

/** A controller that is not running loses its queues at its next start, so it is not started for this. */
export function deleteQueues(controller: VfioController, pair: QueuePair): Steps<void> {
  return controller.ifRunning(function* () {
    for (const ring of pair.rings) yield* deleteRing(controller, ring, controller.shutdownMs);
  });
}
