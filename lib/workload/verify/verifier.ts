import { type Failure, messageOf } from '../../base/errors.js';
import { total } from '../../base/statistics.js';
import { directionsOf } from '../jobs/job.js';
import type { Task } from '../plan/task.js';
import { type BytePattern, fillPattern } from '../requests/byte-pattern.js';
import { Walker } from '../requests/walker.js';
import { type BadBlock, MAX_LISTED_BLOCKS, type Verification } from '../results/result.js';
import type { RequestExtent } from '../run/sender.js';
import { dumpBlock } from './dump.js';
import { type CheckedBlock, describeWriter, Generations } from './generations.js';
import { Field, hasHeader, SECTOR_BYTES, SECTOR_DOUBLES, SectorCodec, type Views, viewsOf } from './sector.js';

const MAX_DUMPS = 100;

type BlockFault = Pick<BadBlock, 'kind' | 'detail'>;

/** The error of a job whose verification did not pass. */
export function verificationFailure({
  listed: [first],
  badBlocks,
  unwrittenBlocks,
}: Verification): Failure | undefined {
  if (badBlocks > 0) {
    const cause = `verify: the block at ${first.position} of ${first.target} is ${first.kind}: ${first.detail}`;
    return { code: 'EILSEQ', cause, cure: null };
  }
  if (unwrittenBlocks === 0) return undefined;
  return {
    code: 'ENODATA',
    cause: `verify: no block is damaged, but the last ${unwrittenBlocks} that the job would write were never written`,
    cure: 'if the write was cut short, that is expected; verify_state_save and verify_state_load check only what it wrote',
  };
}

/** Whether a pass of the task writes every block of its regions. */
function coversRegions({ job, regions, loopBytes, contended }: Task): boolean {
  const inFull = job.distribution === undefined || (job.distribution.kind === 'once' && job.alignBytes.write === 0);
  const unlimited = job.runtimeNs === Infinity && job.maxIos === Infinity && !job.fillsDevice;
  const isEnough = loopBytes >= total(regions.map(({ length }) => length));
  return job.action === 'write' && inFull && !Walker.isNeeded(job, 'write') && unlimited && isEnough && !contended;
}

/** Writes blocks that identify themselves, or a bare pattern, and judges the blocks that come back. */
export class Verifier {
  badBlocks = 0;
  /** Each is `FILE:POSITION`. These blocks are not read back. */
  readonly failedWrites: Set<string>;
  readonly warnings: string[] = [];

  readonly #task: Task;
  /** That of the job that writes the blocks; undefined if that was an earlier one, which saved no state. */
  readonly #writerEpoch: number | undefined;
  readonly #epoch: number;
  readonly #isContended: boolean;
  readonly #covers: boolean;
  readonly #codec: SectorCodec;
  /** With `verify=pattern`, a block is this and has no headers. */
  readonly #barePattern: BytePattern | undefined;
  /** What one pass of the check has found. */
  #generations: Generations;
  #generationsPass = 0;
  readonly #listed = new Map<string, BadBlock>();
  /**
   * A job that replays an earlier one's writes knows their order. A block with no trace of a write may then lie past the
   * point at which that job was cut short, so it waits here until a later block shows whether the job went on.
   */
  readonly #blanks: (CheckedBlock & BlockFault)[] | undefined;
  #unlistedBlanks = 0;
  #unlistedOld = 0;
  #lastWritten = -Infinity;
  #pass = 0;
  #checkedBlocks = 0;
  readonly #coversInOnePass: boolean;
  #expected = new Uint8Array(0);

  constructor(task: Task, epoch: number) {
    const { job, savedProgress: saved } = task;
    const writes = directionsOf(job).includes('write');
    this.failedWrites = new Set(saved?.failedWrites);
    this.#task = task;
    this.#writerEpoch = job.verify === 'on' && writes ? epoch : saved?.epoch;
    this.#epoch = this.#writerEpoch ?? epoch;
    this.#isContended = saved?.contended ?? task.contended;
    this.#covers = coversRegions(task);
    this.#coversInOnePass = task.loopBytes >= task.passBytes;
    this.#codec = new SectorCodec(job.verifyPattern);
    this.#barePattern = job.verifyHeaders ? undefined : job.verifyPattern;
    this.#generations = new Generations(task.regions.length);
    this.#blanks = job.verify === 'only' && writes && saved === undefined && job.verifyHeaders ? [] : undefined;
  }

  /** Sets the pass that is being written or read back. */
  beginPass(pass: number): void {
    this.#pass = pass;
    // The order of the newest pass that was written is the one that shows where its job was cut short.
    if (this.#blanks === undefined || pass === 0 || pass > (this.#generations.newest?.pass ?? 0)) return;
    this.#generations = new Generations(this.#task.regions.length);
    this.#generationsPass = pass;
  }

  noteFailedWrite(file: number, position: number): void {
    this.failedWrites.add(`${file}:${position}`);
  }

  wasWritten({ file, position }: RequestExtent): boolean {
    return this.failedWrites.size === 0 || !this.failedWrites.has(`${file}:${position}`);
  }

  stamp(views: Views, file: number, position: number, length: number): void {
    if (this.#barePattern !== undefined) {
      fillPattern(this.#barePattern, views.bytes, 0, length, position);
      return;
    }
    const { doubles } = views;
    const region = this.#task.regions[file];
    for (let sector = 0; sector * SECTOR_BYTES < length; sector++) {
      const at = sector * SECTOR_DOUBLES;
      doubles[at + Field.position] = position + sector * SECTOR_BYTES;
      doubles[at + Field.epoch] = this.#epoch;
      doubles[at + Field.pass] = this.#generation(this.#pass);
      doubles[at + Field.coverStart] = this.#covers ? region.start : 0;
      doubles[at + Field.coverEnd] = this.#covers ? region.start + region.length : 0;
      this.#codec.seal(views, sector);
    }
  }

  check(views: Views, block: CheckedBlock, bytesRead: number): void {
    const { file, position, length } = block;
    if (this.#task.regions[file].keepsNoData) return;
    this.#checkedBlocks++;
    let fault: BlockFault | undefined;
    if (bytesRead < length) fault = { kind: 'corrupt', detail: `the file ends at ${position + bytesRead}` };
    else fault = this.#barePattern === undefined ? this.#inspect(views, block) : this.#compare(views, block);
    if (this.#blanks !== undefined && this.#holdsBack(views, block, bytesRead, fault)) return;
    if (fault === undefined || !this.#report(block, fault)) return;
    if (this.#task.job.dumpsBadBlocks && this.badBlocks <= MAX_DUMPS) this.#dump(views, block, bytesRead);
  }

  /** Returns the result. Call it once, at the end, which is when stale and unwritten blocks are known. */
  finish(): Verification {
    const leftOld = this.#task.contended ? [] : this.#judgeAges();
    // If no block at all was written, nothing shows that the job was cut short and did not lose its data.
    this.#condemnBlanks(this.#lastWritten === -Infinity ? Infinity : this.#lastWritten - this.#task.job.depth);
    const unwritten = new Map(
      [...(this.#blanks ?? []), ...leftOld].map((block) => [`${block.file}:${block.position}`, block]),
    );
    const listed = [...this.#listed.values()].sort((a, b) => a.position - b.position);
    for (const block of [...unwritten.values()].slice(0, MAX_LISTED_BLOCKS - listed.length)) {
      listed.push(this.#entry(block, { kind: 'unwritten', detail: 'it comes after the last block that was written' }));
    }
    const unwrittenBlocks = unwritten.size + this.#unlistedBlanks + this.#unlistedOld;
    return { checkedBlocks: this.#checkedBlocks, badBlocks: this.badBlocks, unwrittenBlocks, listed };
  }

  /** Reports the stale blocks. Returns those that are old only because the job that rewrote the others was cut short. */
  #judgeAges(): CheckedBlock[] {
    const { newest } = this.#generations;
    const knowsOrder = this.#blanks !== undefined && newest?.pass === this.#generationsPass;
    const reached = knowsOrder ? newest.lastSequence - this.#task.job.depth : Infinity;
    const unreached: CheckedBlock[] = [];
    for (const { count, detail, ...block } of this.#generations.tooOld()) {
      if (block.sequence > reached && count === 1) unreached.push(block);
      else if (block.sequence > reached) this.#unlistedOld += count;
      else if (count === 1) this.#report(block, { kind: 'stale', detail });
      else this.badBlocks += count;
    }
    return unreached;
  }

  /** Tasks that write the same blocks at once must write the same bytes, whichever pass each is in. */
  #generation(pass: number): number {
    return this.#isContended ? 0 : pass;
  }

  #inspect(views: Views, block: CheckedBlock): BlockFault | undefined {
    const { position, length } = block;
    const { doubles } = views;
    // The pass before the last one of a saved state has been overwritten in part by that last one.
    const lastPass = this.#generation(this.#task.savedProgress?.pass ?? this.#pass);
    for (let sector = 0; sector * SECTOR_BYTES < length; sector++) {
      const [at, place] = [sector * SECTOR_DOUBLES, position + sector * SECTOR_BYTES];
      const damage = this.#codec.findDamage(views, sector);
      if (damage !== undefined) return { kind: 'corrupt', detail: `the sector at ${place} ${damage}` };
      const [home, pass] = [doubles[at + Field.position], doubles[at + Field.pass]];
      if (home !== place) return { kind: 'misplaced', detail: `the sector at ${place} was written for ${home}` };
      if (this.#writerEpoch === undefined) {
        if (this.#pass === this.#generationsPass || !this.#coversInOnePass)
          this.#generations.add(doubles, sector, block);
      } else if (doubles[at + Field.epoch] !== this.#epoch || pass < this.#generation(this.#pass) || pass > lastPass) {
        return { kind: 'stale', detail: `the sector at ${place} is from ${describeWriter(doubles.subarray(at))}` };
      }
    }
    return undefined;
  }

  #compare({ bytes }: Views, block: RequestExtent): BlockFault | undefined {
    const expected = this.#expect(block);
    if (Buffer.compare(expected, bytes.subarray(0, block.length)) === 0) return undefined;
    const at = expected.findIndex((byte, index) => byte !== bytes[index]);
    return { kind: 'corrupt', detail: `the byte at ${block.position + at} does not match verify_pattern` };
  }

  /** What this job would write to a block. It stays valid until the next call. */
  #expect({ file, position, length }: RequestExtent): Uint8Array {
    if (this.#expected.length < length) this.#expected = new Uint8Array(length);
    this.stamp(viewsOf(this.#expected), file, position, length);
    return this.#expected.subarray(0, length);
  }

  /** Returns true if the block has no trace of a write, and so cannot be judged yet. */
  #holdsBack(views: Views, block: CheckedBlock, bytesRead: number, fault: BlockFault | undefined): boolean {
    const blanks = this.#blanks ?? [];
    let isBlank = fault !== undefined;
    for (let sector = 0; isBlank && (sector + 1) * SECTOR_BYTES <= bytesRead; sector++)
      isBlank = !hasHeader(views, sector);
    if (fault !== undefined && isBlank) {
      // Later passes come to the same blocks again.
      if (this.#pass > 0 && this.#coversInOnePass) return true;
      if (blanks.length < MAX_LISTED_BLOCKS + this.#task.job.depth) blanks.push({ ...block, ...fault });
      else this.#unlistedBlanks++;
      return true;
    }
    const drawsAgain = this.#pass > 0 || (this.#task.job.distribution?.kind ?? 'once') !== 'once';
    // A block that is drawn twice may have been written at the first draw, which says nothing of how far the job got.
    if (drawsAgain && blanks.length > 0) return false;
    this.#lastWritten = Math.max(this.#lastWritten, block.sequence);
    if (blanks.length > 0) this.#condemnBlanks(this.#lastWritten - this.#task.job.depth);
    return false;
  }

  /** The blanks up to a place in the order were followed by writes that cannot have been in flight with them. */
  #condemnBlanks(sequence: number): void {
    const blanks = this.#blanks ?? [];
    const later = blanks.filter((blank) => blank.sequence > sequence);
    for (const blank of blanks) if (blank.sequence <= sequence) this.#report(blank, blank);
    blanks.splice(0, Infinity, ...later);
    if (later.length > 0) return;
    this.badBlocks += this.#unlistedBlanks;
    this.#unlistedBlanks = 0;
  }

  #entry({ file, position, length }: RequestExtent, { kind, detail }: BlockFault): BadBlock {
    return { target: this.#task.regions[file].target, position, length, kind, detail };
  }

  /** Returns false for a block that has been reported before. */
  #report(block: RequestExtent, fault: BlockFault): boolean {
    const key = `${block.file}:${block.position}`;
    if (this.#listed.has(key)) return false;
    this.badBlocks++;
    if (this.#listed.size < MAX_LISTED_BLOCKS) this.#listed.set(key, this.#entry(block, fault));
    return true;
  }

  #dump(views: Views, block: RequestExtent, bytesRead: number): void {
    const expected = viewsOf(this.#expect(block));
    const sectors = Array.from({ length: Math.floor(bytesRead / SECTOR_BYTES) }, (_, sector) => sector);
    // Only a sound sector can tell when an earlier job wrote the block.
    const isOthers = this.#writerEpoch === undefined && this.#barePattern === undefined;
    const sound = isOthers ? sectors.find((sector) => this.#codec.findDamage(views, sector) === undefined) : undefined;
    for (let sector = 0; sound !== undefined && sector * SECTOR_BYTES < block.length; sector++) {
      const from = sound * SECTOR_DOUBLES;
      expected.doubles.set(
        views.doubles.subarray(from + Field.epoch, from + Field.coverEnd + 1),
        sector * SECTOR_DOUBLES + Field.epoch,
      );
      this.#codec.seal(expected, sector);
    }
    const contents = { received: views.bytes.subarray(0, bytesRead), expected: expected.bytes };
    try {
      dumpBlock(this.#task.regions[block.file].target, block.position, contents);
    } catch (error) {
      if (this.warnings.length === 0) this.warnings.push(messageOf(error));
    }
  }
}
