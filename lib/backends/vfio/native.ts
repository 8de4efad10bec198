import { addon } from '../../base/addon.js';
import type { QueueHandle } from '../native-queue.js';

/** A submission queue and its completion queue, which share an id. Addresses are the controller's. */
export interface Ring {
  readonly id: number;
  readonly submissionEntries: number;
  readonly completionEntries: number;
  readonly submissionAddress: number;
  readonly completionAddress: number;
  /** The MSI-X vector, unless the ring is only polled. */
  readonly vector?: number;
}

export interface QueuePairOptions {
  readonly depth: number;
  readonly namespaceId: number;
  readonly blockShift: number;
  readonly maxTransferBytes: number;
  readonly canDeallocate: boolean;
  /** Whether it should have a ring that interrupts, and one that does not. If only one queue is free, the first wins. */
  readonly hasLoudRing: boolean;
  readonly hasQuietRing: boolean;
  readonly queueCount: number;
  readonly minQueueEntries: number;
  readonly maxQueueEntries: number;
  readonly doorbellStrideBytes: number;
  readonly timeoutNs: number;
}

export interface QueuePair {
  readonly handle: QueueHandle;
  readonly rings: readonly Ring[];
  /** One double: the time past which the pair does not wait. The pair sets it to 0 when it is suspended. */
  readonly alarm: ArrayBuffer;
}

export interface Overdue {
  readonly queueId: number;
  readonly commandId: number;
  /** It was reported before, a whole timeout ago. */
  readonly again: boolean;
}

/** One disk's hold on the controller that the threads of the process share. See native/vfio/controller.h. */
export interface VfioSession {
  /** Nothing else may be called until this has resolved. */
  readonly opened: Promise<unknown>;
  read32(offset: number): number;
  write32(offset: number, value: number): void;
  /** The vendor's id in the high half, and the device's in the low. */
  pciId(): number;
  /** How many MSI-X vectors are set up. */
  vectorCount(): number;
  /** The lock is not reentrant. A thread that ends lets go of it. */
  tryLock(): boolean;
  unlock(): void;
  epoch(): number;
  /** Call it with the controller disabled. It allows DMA, and returns the epoch that it begins. */
  renew(): number;
  /** The errno given to `abandon`, else 0. */
  failure(): number;
  /** Stops DMA until the next `renew`, unless `epoch` has already ended. */
  stop(epoch: number): void;
  /** Stops DMA and fails every request, on all threads. */
  abandon(errno: number): void;
  /** Whether the kernel has asked to have the device back. */
  recalled(): boolean;
  queuePairCount(): number;
  /** Three pages that the controller sees at `address`, and a page of `notes` that only the threads see. */
  shareAdmin(): { address: number; memory: ArrayBuffer; notes: ArrayBuffer };
  /** The pair starts suspended. Fails with ENOBUFS if the controller has no queue left, or ENOSR if no vector. */
  createQueuePair(options: QueuePairOptions): QueuePair;
  close(): Promise<unknown>;
}

interface Vfio {
  openVfioSession(pciAddress: string): VfioSession;
  /** A command's time runs from the first call that finds it in flight. */
  findOverdueCommands(handle: QueueHandle): Overdue[];
  /** Whether the pair holds its requests back until its rings are created. */
  isQueuePairSuspended(handle: QueueHandle): boolean;
  resumeQueuePair(handle: QueueHandle, epoch: number): void;
}

export function vfio(): Vfio {
  return addon<Vfio>();
}

export const PAGE_BYTES = 4096;
/** What one page of PRP list describes, as in native/vfio/prp.h. */
export const MAX_TRANSFER_BYTES = 512 * PAGE_BYTES;
