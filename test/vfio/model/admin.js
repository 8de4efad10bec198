// The model's admin commands. Each returns [status, result].
const OK = [0];
const INVALID_OPCODE = 0x001;
const INVALID_FIELD = 0x002;
const ABORT_REQUESTED = 0x007;
const INVALID_NAMESPACE = 0x00b;

function violation(model, what) {
  model.violations.push(what);
  return [INVALID_FIELD];
}

function checkNewQueue(model, queues, { dword10, dword11, prp1 }) {
  const id = dword10 & 0xffff;
  const entries = (dword10 >>> 16) + 1;
  if (id === 0 || id > model.options.queueCount || queues.has(id)) return `queue id ${id} is not free`;
  if (entries < 2 || entries > model.options.queueEntries) return `a queue of ${entries} entries`;
  return (dword11 & 1) === 0 || prp1 % 4096 !== 0 ? 'a queue that is not contiguous and aligned' : undefined;
}

function createCompletionQueue(model, command) {
  const { dword10, dword11, prp1 } = command;
  const problem = checkNewQueue(model, model.completionQueues, command);
  if (problem) return violation(model, problem);
  if (dword11 >>> 16 >= model.options.vectors) return violation(model, `vector ${dword11 >>> 16}`);
  model.addCompletionQueue(dword10 & 0xffff, prp1, (dword10 >>> 16) + 1, dword11 & 2 ? dword11 >>> 16 : undefined);
  return OK;
}

function createSubmissionQueue(model, command) {
  const { dword10, dword11, prp1 } = command;
  const problem = checkNewQueue(model, model.submissionQueues, command);
  if (problem) return violation(model, problem);
  if (!model.completionQueues.has(dword11 >>> 16)) return violation(model, 'a submission queue with no partner');
  model.addSubmissionQueue(dword10 & 0xffff, prp1, (dword10 >>> 16) + 1, dword11 >>> 16);
  return OK;
}

function deleteSubmissionQueue(model, { dword10: id }) {
  if (model.pending.some(({ queueId }) => queueId === id)) return violation(model, `queue ${id} deleted under I/O`);
  return model.submissionQueues.delete(id) ? OK : violation(model, `no submission queue ${id} to delete`);
}

function deleteCompletionQueue(model, { dword10: id }) {
  const used = [...model.submissionQueues.values()].some(({ completionId }) => completionId === id);
  return !used && model.completionQueues.delete(id) ? OK : violation(model, `completion queue ${id} cannot be deleted`);
}

function identify(model, { dword10: cns, namespaceId, prp1 }) {
  const page = Buffer.alloc(4096);
  const namespace = model.namespaces[namespaceId - 1];
  if (cns === 0) {
    if (namespace === undefined) return [INVALID_NAMESPACE];
    page.writeBigUInt64LE(BigInt(namespace.sizeBytes / namespace.blockSize), 0);
    page.writeUInt16LE(namespace.boundaryBlocks ?? 0, 46);
    page[99] = namespace.writeProtected ? 1 : 0;
    page.writeUInt16LE(namespace.metadataBytes ?? 0, 128);
    page[130] = Math.log2(namespace.blockSize);
  } else if (cns === 1) {
    page.write('qpair model'.padEnd(40), 24);
    page[77] = model.options.mdts;
    for (const [index, delay] of model.options.retryDelays.entries()) page.writeUInt16LE(delay, 128 + 2 * index);
    page.writeUInt32LE(model.options.preferredHostPages, 272);
    page.writeUInt32LE(model.options.minimumHostPages, 276);
    page.writeUInt32LE(model.namespaces.length, 516);
    page[520] = (model.options.deallocate ? 4 : 0) | (model.options.writeZeroes ? 8 : 0);
    page[525] = model.options.volatileCache ? 1 : 0;
  } else if (cns === 2) {
    for (let id = 1; id <= model.namespaces.length; id++) page.writeUInt32LE(id, (id - 1) * 4);
  } else {
    return [INVALID_FIELD];
  }
  model.dma('write', prp1, page);
  return OK;
}

function abort(model, { dword10 }) {
  model.events.push('abort');
  const index = model.pending.findIndex(({ queueId, id }) => queueId === (dword10 & 0xffff) && id === dword10 >>> 16);
  if (index < 0 || model.faults.refuseAborts) return [0, 1];
  const [{ queueId, id }] = model.pending.splice(index, 1);
  model.complete(queueId, id, ABORT_REQUESTED);
  return OK;
}

function setHostBehavior(model, { prp1 }) {
  if (!model.options.retryDelays.some(Boolean)) return [INVALID_FIELD];
  const behavior = Buffer.alloc(512);
  model.dma('read', prp1, behavior);
  if (behavior[0] > 1 || behavior.subarray(1).some(Boolean)) return violation(model, 'an unknown host behavior');
  model.advancedRetry = behavior[0] === 1;
  return OK;
}

function setFeatures(model, command) {
  if (command.dword10 === 0x16) return setHostBehavior(model, command);
  return command.dword10 === 7 ? [0, (model.options.queueCount - 1) * 0x10001] : [INVALID_FIELD];
}

const COMMANDS = {
  0: deleteSubmissionQueue,
  1: createSubmissionQueue,
  4: deleteCompletionQueue,
  5: createCompletionQueue,
  6: identify,
  8: abort,
  9: setFeatures,
};

export function runAdmin(model, command) {
  return COMMANDS[command.opcode]?.(model, command) ?? [INVALID_OPCODE];
}
