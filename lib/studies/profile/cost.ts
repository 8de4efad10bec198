import { readSync, statSync } from 'node:fs';
import { messageOf } from '../../base/errors.js';
import { attribute, deviceFolder } from '../../base/os/sysfs.js';
import { nowNs, system } from '../../base/system.js';
import type { DiskInfo } from '../../index.js';
import { dropCache, hasHoles, withDescriptor } from '../../workload/plan/targets.js';
import { type ReadSetup, type Usage, withProfileLoop } from './probe.js';
import type { ProfileSession, Survey } from './survey.js';
import type { CopyCost, Measurements, PathCost } from './types.js';

/** The kernel splits CPU time into user and kernel by sampling at its tick, which needs a longer run. */
const SLICES = 2;
const BATCH_SIZES = [4, 16, 64];
/** More than a core's own caches hold, and quick to read in. */
const CACHED_BYTES = 64 * 2 ** 20;
const COPY_SIZES = [4096, 131_072];
const PAGE_CACHE_ENGINES = ['io_uring', 'aio', 'threads'];

function costOf(path: PathCost['path'], batch: number, usage: Usage, { clockHz }: ProfileSession): PathCost {
  const { ios, userNs, kernelNs, cycles, interrupts } = usage;
  return {
    path,
    batch,
    iops: (ios * 1e9) / usage.elapsedNs,
    user_ns: userNs / ios,
    kernel_ns: kernelNs / ios,
    user_cycles: (cycles?.user ?? (userNs * clockHz) / 1e9) / ios,
    kernel_cycles: (cycles?.kernel ?? (kernelNs * clockHz) / 1e9) / ios,
    system_calls: usage.systemCalls / ios,
    interrupts: interrupts === undefined ? null : interrupts / ios,
    context_switches: usage.switches / ios,
  };
}

async function measurePath(
  path: PathCost['path'],
  probe: ReadSetup,
  session: ProfileSession,
  maxIos = Infinity,
): Promise<PathCost> {
  const usage = await withProfileLoop(probe, (reader) =>
    reader.measure(probe.durationNs * SLICES, session.counter, (untilNs, share) =>
      reader.runBatches(untilNs, maxIos * share),
    ),
  );
  return costOf(path, probe.depth, usage, session);
}

/** The node of the block device that holds a regular file. */
function rawDeviceOf(path: string): string | undefined {
  const folder = deviceFolder(path);
  const name = folder && /^DEVNAME=(.*)$/m.exec(attribute(folder, 'uevent') ?? '')?.[1];
  return name && deviceFolder(`/dev/${name}`) === folder ? `/dev/${name}` : undefined;
}

/** Reads the start of the target into the page cache, for as long as a slice allows. Returns how much. */
async function fillCache(survey: Survey, spanBytes: number): Promise<number> {
  const { durationNs } = await survey.step('filling the page cache');
  const untilNs = nowNs() + durationNs;
  const buffer = Buffer.allocUnsafe(2 ** 20);
  const limitBytes = Math.min(spanBytes, CACHED_BYTES);
  return withDescriptor(survey.target, (fd) => {
    let bytes = 0;
    do {
      readSync(fd, buffer, 0, buffer.length, bytes);
      bytes += buffer.length;
    } while (bytes < limitBytes && (nowNs() < untilNs || bytes < survey.session.blockBytes));
    return Math.min(bytes, limitBytes);
  });
}

/** How much more a large read from the page cache costs than a small one, per byte. */
async function measureCacheCopy(survey: Survey, spanBytes: number): Promise<CopyCost> {
  const costs: PathCost[] = [];
  for (const blockBytes of COPY_SIZES) {
    const probe = await survey.step('the cost of a copy', { direct: false, spanBytes, blockBytes });
    costs.push(await measurePath('cached', probe, survey.session));
  }
  const slope = (of: (cost: PathCost) => number) =>
    Math.max(0, of(costs[1]) - of(costs[0])) / (COPY_SIZES[1] - COPY_SIZES[0]);
  return {
    method: 'page cache',
    ns_per_byte: slope((cost) => cost.user_ns + cost.kernel_ns),
    cycles_per_byte: slope((cost) => cost.user_cycles + cost.kernel_cycles),
  };
}

async function measureMemoryCopy(survey: Survey): Promise<CopyCost> {
  await survey.step('the cost of a copy');
  const source = Buffer.alloc(CACHED_BYTES, 1);
  const block = Buffer.alloc(COPY_SIZES[1]);
  const beforeNs = system().threadUsage().cpuNs;
  for (let start = 0; start < source.length; start += block.length) source.copy(block, 0, start);
  const nsPerByte = (system().threadUsage().cpuNs - beforeNs) / source.length;
  return { method: 'memory', ns_per_byte: nsPerByte, cycles_per_byte: (nsPerByte * survey.session.clockHz) / 1e9 };
}

/** The paths through the page cache: a miss, which reads the drive and copies, and a hit, which only copies. */
async function measureBuffered(survey: Survey, sizeBytes: number): Promise<{ costs: PathCost[]; copy?: CopyCost }> {
  const { session, target } = survey;
  const spanBytes = Math.min(sizeBytes, session.spanBytes);
  const missing = await survey.step('buffered reads', { direct: false });
  dropCache(target);
  // Once many blocks are cached, a read next to one would set off read-ahead.
  const miss = await measurePath('buffered', missing, session, spanBytes / session.blockBytes / 4);
  const cachedBytes = await fillCache(survey, spanBytes);
  const hitting = await survey.step('cached reads', { direct: false, spanBytes: cachedBytes });
  const costs = [miss, await measurePath('cached', hitting, session)];
  return cachedBytes < COPY_SIZES[1] ? { costs } : { costs, copy: await measureCacheCopy(survey, cachedBytes) };
}

async function measureRaw(survey: Survey, sizeBytes: number): Promise<{ device: string; cost: PathCost } | undefined> {
  const device = rawDeviceOf(survey.target);
  let obstacle = 'it is not on one block device that this process can see';
  if (device !== undefined) {
    const spanBytes = Math.min(sizeBytes, survey.session.spanBytes);
    const probe = await survey.step(`reads of ${device}`, { target: device, spanBytes });
    try {
      return { device, cost: await measurePath('raw', probe, survey.session) };
    } catch (error) {
      obstacle = messageOf(error);
    }
  }
  survey.warnings.add(`the file is not compared with its raw device: ${obstacle}`);
  return undefined;
}

export async function measureCosts(
  survey: Survey,
  { engine, size }: DiskInfo,
  peakIops: number,
): Promise<Pick<Measurements, 'costs' | 'copy' | 'raw_device'>> {
  const { session, target } = survey;
  const costs = [await measurePath('direct', await survey.step('the cost of a read'), session)];
  for (const depth of BATCH_SIZES) {
    if (!survey.hasTimeFor((2 * depth * 1e9) / peakIops)) break;
    costs.push(await measurePath('direct', await survey.step(`batches of ${depth}`, { depth }), session));
  }
  const hasCache = PAGE_CACHE_ENGINES.includes(engine);
  const isFile = hasCache && statSync(target).isFile();
  if (isFile && hasHoles(target, 0, Math.min(size, session.spanBytes))) {
    survey.warnings.add(
      'the file has holes or unwritten extents, whose reads never reach the drive; write all of it first',
    );
  }
  const raw = isFile && survey.hasTimeFor(0) ? await measureRaw(survey, size) : undefined;
  const mayUseCache = hasCache && session.invalidated.includes(target);
  if (hasCache && !mayUseCache) {
    survey.warnings.add(
      "buffered reads are not measured, since that drops the target's cached pages; --invalidate allows it",
    );
  }
  const buffered = mayUseCache && survey.hasTimeFor(0) ? await measureBuffered(survey, size) : undefined;
  return {
    costs: [...costs, ...(raw ? [raw.cost] : []), ...(buffered?.costs ?? [])],
    raw_device: raw?.device ?? null,
    copy: buffered?.copy ?? (await measureMemoryCopy(survey)),
  };
}
