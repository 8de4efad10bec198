// The keys here are those of `qpair profile --output-format=json`.

import type { CannotTell, MachineLoad } from '../load.js';

/** The median latency of one read at a time, and whose it is. The three parts add up to the total. */
export interface LatencySplit {
  readonly total_ns: number;
  readonly qpair_ns: number;
  readonly kernel_ns: number;
  readonly device_ns: number;
}

/** What one read costs on one path. */
export interface PathCost {
  readonly path: 'direct' | 'buffered' | 'cached' | 'raw';
  readonly batch: number;
  readonly iops: number;
  readonly user_ns: number;
  readonly kernel_ns: number;
  readonly user_cycles: number;
  readonly kernel_cycles: number;
  readonly system_calls: number;
  readonly interrupts: number | null;
  readonly context_switches: number;
}

export interface CopyCost {
  readonly method: 'page cache' | 'memory';
  readonly ns_per_byte: number;
  readonly cycles_per_byte: number;
}

export interface DepthPoint {
  readonly depth: number;
  readonly iops: number;
  /** Of one core. */
  readonly cpu_share: number;
  /** The kernel's part of that CPU time. */
  readonly kernel_share: number;
  /** How many completions the thread found at each look, and how often it had to sleep for them. */
  readonly ios_per_turn: number;
  readonly sleeps_per_turn: number;
}

/** So many workers, or so many devices with a worker each. */
export interface ScalePoint {
  readonly count: number;
  readonly iops: number;
  readonly share_of_linear: number;
  /** Of one core. */
  readonly cpu_share: number;
}

export interface Measurements {
  readonly target: string;
  readonly engine: string;
  readonly direct: boolean;
  readonly latency: LatencySplit;
  readonly costs: readonly PathCost[];
  /** The block device of the `raw` path. */
  readonly raw_device: string | null;
  readonly copy: CopyCost;
  readonly depths: readonly DepthPoint[];
  /** The least depth that gives 90% of the most IOPS. */
  readonly knee_depth: number;
  readonly workers: readonly ScalePoint[];
  readonly warnings: readonly string[];
}

export interface Verdict {
  readonly bottleneck: 'drive' | 'kernel' | 'cpu' | 'platform' | 'unknown';
  readonly text: string;
  /** It is null unless the bottleneck is unknown. */
  readonly cannot_tell: CannotTell;
}

export interface Profile {
  readonly block_bytes: number;
  readonly clock: {
    readonly hz: number;
    /** Cycles are counted by the hardware, or are CPU time at `hz`. */
    readonly cycles_from: 'counters' | 'time';
    readonly why_no_counters: string | null;
  };
  readonly targets: readonly (Measurements & { readonly verdict: Verdict })[];
  /** Empty for one target. */
  readonly devices: readonly ScalePoint[];
  readonly load: MachineLoad;
  readonly verdict: Verdict;
}
