/** One of the three coalescing strategies with its settings. It is plain data, so that it can cross to a side core. */
export interface Rules {
  /** The most completions that wait for one wake-up. */
  readonly threshold: number;
  /** How long they wait for the next completion if `adaptive`, else for the threshold. */
  readonly timeoutNs: number;
  /** Whether each completion pushes the timeout out. */
  readonly adaptive: boolean;
  /** Inline only: the longest that a completion may go undelivered. */
  readonly maxDelayNs: number;
  /** Whether that may grow to half of a slow drive's latency, where this saves hardware interrupts. */
  readonly stretches?: boolean;
  /** Undefined if annotations are ignored. */
  readonly annotations: AnnotationRules | undefined;
}

export interface AnnotationRules {
  readonly outOfOrder: boolean;
  readonly strict: boolean;
  readonly stormGapNs: number;
}

/** Deliveries by their cause, and the annotations that the storm guard overruled. */
export type DeliveryCounts = Record<Cause | 'demoted', number>;
export type Cause = 'urgent' | 'barrier' | 'threshold' | 'timeout' | 'drained';

export function noDeliveries(): DeliveryCounts {
  return { urgent: 0, barrier: 0, threshold: 0, timeout: 0, drained: 0, demoted: 0 };
}
