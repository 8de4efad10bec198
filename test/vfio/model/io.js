// The model's I/O commands. Each returns a status.
const PAGE = 4096;
const INVALID_FIELD = 0x002;
const TRANSFER_ERROR = 0x004;
const OUT_OF_RANGE = 0x080;

export const FLUSH = 0;
export const WRITE = 1;
export const READ = 2;
export const WRITE_ZEROES = 8;
export const DATASET_MANAGEMENT = 9;

/** The pieces of host memory that a command's PRPs describe, as [address, length]. It throws if they break a rule. */
function walkPrps(model, { prp1, prp2 }, length) {
  if (prp1 % 4 !== 0) throw new Error('PRP1 is not aligned to a dword');
  const pieces = [[prp1, Math.min(length, PAGE - (prp1 % PAGE))]];
  let left = length - pieces[0][1];
  const take = (address) => {
    if (address % PAGE !== 0) throw new Error('a PRP entry after the first has an offset');
    pieces.push([address, Math.min(left, PAGE)]);
    left -= pieces.at(-1)[1];
  };
  if (left === 0 && prp2 !== 0) throw new Error('PRP2 is set for one page');
  if (left > 0 && left <= PAGE) take(prp2);
  if (left > 0 && prp2 % 8 !== 0) throw new Error('the PRP list is not aligned to a qword');
  const entry = new BigUint64Array(1);
  for (let at = prp2; left > 0; ) {
    if (!model.dma('read', at, entry)) return undefined;
    at += 8;
    // The last entry of a page of list points to the next page of list, unless the data ends with it.
    if (at % PAGE === 0 && left > PAGE) at = Number(entry[0]);
    else take(Number(entry[0]));
  }
  return pieces;
}

function move(model, command, direction, bytes) {
  const pieces = walkPrps(model, command, bytes.length);
  let offset = 0;
  const moved = pieces?.every(([address, length]) => {
    offset += length;
    return model.dma(direction, address, bytes.subarray(offset - length, offset));
  });
  return moved ? 0 : TRANSFER_ERROR;
}

function blocks({ data, blockSize }, first, count) {
  return (first + count) * blockSize > data.length
    ? undefined
    : data.subarray(first * blockSize, (first + count) * blockSize);
}

function transfer(model, command, namespace) {
  const bytes = blocks(namespace, command.firstBlock, (command.dword12 & 0xffff) + 1);
  if (bytes === undefined) return OUT_OF_RANGE;
  const { mdts } = model.options;
  if (mdts !== 0 && bytes.length > PAGE << mdts) throw new Error(`a transfer of ${bytes.length} bytes`);
  return move(model, command, command.opcode === READ ? 'write' : 'read', bytes);
}

function deallocate(model, command, namespace) {
  if (!model.options.deallocate || command.dword11 !== 4) throw new Error('a deallocation that was not offered');
  const ranges = Buffer.alloc((command.dword10 + 1) * 16);
  const status = move(model, command, 'read', ranges);
  for (let at = 0; status === 0 && at < ranges.length; at += 16) {
    const bytes = blocks(namespace, Number(ranges.readBigUInt64LE(at + 8)), ranges.readUInt32LE(at + 4));
    if (bytes === undefined) return OUT_OF_RANGE;
    bytes.fill(0);
  }
  return status;
}

function writeZeroes(model, command, namespace) {
  if (!model.options.writeZeroes) throw new Error('a Write Zeroes that was not offered');
  return blocks(namespace, command.firstBlock, (command.dword12 & 0xffff) + 1)?.fill(0) ? 0 : OUT_OF_RANGE;
}

export function runIo(model, command) {
  const namespace = model.namespaces[command.namespaceId - 1];
  try {
    if (namespace === undefined) throw new Error(`namespace ${command.namespaceId}`);
    if (command.opcode === FLUSH) return 0;
    if (command.opcode === READ || command.opcode === WRITE) return transfer(model, command, namespace);
    if (command.opcode === DATASET_MANAGEMENT) return deallocate(model, command, namespace);
    if (command.opcode === WRITE_ZEROES) return writeZeroes(model, command, namespace);
    throw new Error(`opcode ${command.opcode}`);
  } catch (error) {
    model.violations.push(error.message);
    return INVALID_FIELD;
  }
}
