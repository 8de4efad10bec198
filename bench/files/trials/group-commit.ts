import { randomFillSync } from 'node:crypto';
import { constants, rmSync, statSync, writeFileSync } from 'node:fs';
import { open as openHandle } from 'node:fs/promises';
import { open } from 'qpair';
import { costOfWork, type StepCost } from './cost.js';

declare const WebAssembly: { Memory: new (pages: { initial: number }) => { buffer: ArrayBuffer } };

const CLIENTS = 32;
const BLOCK_BYTES = 4096;
const DURABLE = { durable: true };

export interface GroupCommitTrial {
  readonly method: 'writev' | 'writeMany' | 'node:fs';
  /** A file to make, and to remove afterwards. */
  readonly path: string;
  /** A direct log's records are aligned blocks. A buffered log's are plain Buffers of 200 to 510 bytes. */
  readonly direct: boolean;
  readonly seconds: number;
}

interface CommitTarget {
  allocateBlock(): Uint8Array;
  /** Writes the records one after another from `position`, and resolves once they are on the medium. */
  commit(records: Uint8Array[], position: number): Promise<unknown>;
  close(): Promise<void>;
}

async function openWithFs({ path, direct }: GroupCommitTrial): Promise<CommitTarget> {
  const handle = await openHandle(path, constants.O_RDWR | (direct ? constants.O_DIRECT : 0));
  return {
    // The one way to get aligned memory without an add-on.
    allocateBlock: () => new Uint8Array(new WebAssembly.Memory({ initial: 1 }).buffer, 0, BLOCK_BYTES),
    async commit(records, position) {
      await handle.writev(records, position);
      await handle.datasync();
    },
    close: () => handle.close(),
  };
}

async function openWithQpair({ method, path, direct }: GroupCommitTrial): Promise<CommitTarget> {
  const disk = await open(path, { write: true, direct });
  const writeMany = (records: Uint8Array[], start: number) => {
    let end = start;
    const transfers = records.map((buffer) => {
      const position = end;
      end += buffer.length;
      return { buffer, position };
    });
    return disk.writeMany(transfers, DURABLE);
  };
  return {
    allocateBlock: () => disk.allocate(BLOCK_BYTES),
    commit: method === 'writev' ? (records, position) => disk.writev(records, position, DURABLE) : writeMany,
    close: () => disk.close(),
  };
}

/** Commits the records of one tick together. Each client waits for its own record, so no two commits overlap. */
class GroupLog {
  sizeBytes = 0;
  commits = 0;
  /** When the last commit began. The clients all stop by it, so every group is full. */
  lastCommitMs = 0;
  readonly #file: CommitTarget;
  #records: Uint8Array[] = [];
  #committed: Promise<unknown> | undefined;

  constructor(file: CommitTarget) {
    this.#file = file;
  }

  append(record: Uint8Array): Promise<unknown> {
    this.#records.push(record);
    this.#committed ??= new Promise((resolve) => process.nextTick(() => resolve(this.#commit())));
    return this.#committed;
  }

  #commit(): Promise<unknown> {
    const [records, position] = [this.#records, this.sizeBytes];
    this.#records = [];
    this.#committed = undefined;
    this.commits++;
    this.lastCommitMs = performance.now();
    for (const record of records) this.sizeBytes += record.length;
    return this.#file.commit(records, position);
  }
}

/** A step is one commit, which appends a record of each client to a new file. */
export async function groupCommit(trial: GroupCommitTrial): Promise<StepCost> {
  const { method, path, direct, seconds } = trial;
  writeFileSync(path, '');
  const file = await (method === 'node:fs' ? openWithFs(trial) : openWithQpair(trial));
  const log = new GroupLog(file);
  const records = Array.from({ length: CLIENTS }, (_, client) =>
    randomFillSync(direct ? file.allocateBlock() : Buffer.alloc(200 + 10 * client)),
  );
  const cost = await costOfWork(seconds, async (endMs) => {
    const startCommits = log.commits;
    const client = async (record: Uint8Array) => {
      while (log.lastCommitMs < endMs) await log.append(record);
    };
    await Promise.all(records.map(client));
    return log.commits - startCommits;
  });
  await file.close();
  const expectedBytes = log.commits * records.reduce((sum, { length }) => sum + length, 0);
  const { size } = statSync(path);
  if (size !== expectedBytes) throw new Error(`${log.commits} commits wrote ${size} bytes, and not ${expectedBytes}`);
  rmSync(path);
  return cost;
}
