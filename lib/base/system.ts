import { addon } from './addon.js';

/** What one thread has used so far. */
export interface ThreadUsage {
  /** Exact, where the split into user and system is sampled at the kernel's tick. */
  cpuNs: number;
  userNs: number;
  systemNs: number;
  voluntarySwitches: number;
  involuntarySwitches: number;
  minorFaults: number;
  majorFaults: number;
}

/** Calls back from the event loop when a descriptor is readable or a precise time has come. */
export interface Waker {
  /** One descriptor (-1 for none) and one time (Infinity for none). While armed, it keeps the process alive. */
  arm(fd: number, untilNs: number): void;
  /** Lets the process exit. A readable descriptor may still call back once. */
  disarm(): void;
  /** Call this before closing the descriptor that was last armed. */
  close(): void;
}

interface System {
  /** The whole second of CLOCK_MONOTONIC at which `nowNs` is 0. It is the same on every thread. */
  readonly clockOriginSeconds: number;
  readonly pageBytes: number;
  Waker: new (onWake: () => void) => Waker;
  /** The clock that native code reads. The `nowNs` below gives the same time for less. */
  nowNs(): number;
  /** A precise blocking sleep. A signal may end it early. */
  sleepUntil(untilNs: number): void;
  /** Blocks until a descriptor is readable, the time has come (Infinity for never) or a signal arrives. */
  waitReadable(fds: Int32Array, untilNs: number): void;
  threadUsage(): ThreadUsage;
  threadId(): number;
  /** The size past which this process may not write a file, as "ulimit -f" sets it. */
  fileSizeLimit(): number;
  /** The calling thread's CPUs. */
  getAffinity(): number[];
  setAffinity(cpus: readonly number[]): void;
  /** Drops a file's clean pages from the page cache. */
  dropCache(fd: number): void;
  /** The start of the first hole or unwritten extent at or after `position`; the file's size if there is none. */
  nextHole(fd: number, position: number): number;
  /** Allocates space for a file without changing its size. It blocks. */
  reserve(fd: number, position: number, length: number): void;
  /** Ends the process without waiting for its threads, as `process.exit` would for one that is blocked. */
  exitNow(status: number): never;
}

export function system(): System {
  return addon<System>();
}

// Taken now, so that fake timers that a test installs later do not stop the clock.
const hrtime = process.hrtime;
/** It is negative until `hrtime` is known to agree with the add-on's clock. */
let originSeconds = -1;

/** Reads the add-on's clock, and finds out whether `hrtime` can replace it. One that was already a fake never can. */
function checkedNowNs(): number {
  const native = system();
  const beforeNs = native.nowNs();
  const time = hrtime();
  const afterNs = native.nowNs();
  const timeNs = (time[0] - native.clockOriginSeconds) * 1e9 + time[1];
  if (beforeNs <= timeNs && timeNs <= afterNs) originSeconds = native.clockOriginSeconds;
  return afterNs;
}

/** The monotonic clock of all deadlines and timestamps. Its origin is recent, so that a double holds whole ns. */
export function nowNs(): number {
  if (originSeconds < 0) return checkedNowNs();
  const time = hrtime();
  return (time[0] - originSeconds) * 1e9 + time[1];
}
