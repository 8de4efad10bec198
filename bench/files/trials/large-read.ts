import { open, serve } from 'qpair';
import { costOfStep, type StepCost } from './cost.js';

/** The drive's latency is far above the time to move the data, so that the time of a read counts its round trips. */
const DRIVE = 'sim:latency=20ms,size=16m';
/** The most that the NVMe/TCP target takes in one command. */
const LIMIT_BYTES = 128 << 10;
const PIECES = 8;

export interface LargeReadTrial {
  readonly isSplitByCaller: boolean;
  readonly seconds: number;
}

/** A step reads 1 MiB over NVMe/TCP on loopback: as one read, or as eight at once. */
export async function largeRead({ isSplitByCaller, seconds }: LargeReadTrial): Promise<StepCost> {
  const drive = await open(DRIVE);
  const server = await serve(drive, { port: 0 });
  const disk = await open(server.info.target);
  const buffer = disk.allocate(PIECES * LIMIT_BYTES);
  const pieces = Array.from({ length: PIECES }, (_, index) => {
    const position = index * LIMIT_BYTES;
    return { buffer: buffer.subarray(position, position + LIMIT_BYTES), position };
  });
  const cost = await costOfStep(seconds, () => (isSplitByCaller ? disk.readMany(pieces) : disk.read(buffer, 0)));
  for (const opened of [disk, server, drive]) await opened.close();
  return cost;
}
