// `qpair bench` and `qpair fio` are one runner. Everything in which they differ is a row of this table, and docs/cli.md
// describes each row.

/** How a command settles what its options leave open. It is plain data, which goes with each job. */
export interface Conventions {
  /** As in fio, `4KiB` is 4000 bytes. Otherwise it is 4096. */
  readonly decimalIecUnits: boolean;
  /** An unset `${VAR}` in a job file is empty. Otherwise it is an error. */
  readonly emptiesUnsetVariables: boolean;

  /**
   * An operand may be a target, a job needs no `--name`, and one with no file gets a scratch file. Otherwise every
   * operand is a job file, and the word after a flag is the flag's value wherever fio takes it so.
   */
  readonly takesTargets: boolean;
  /** Any unambiguous start of an option's name stands for it on the command line. */
  readonly takesShortenedNames: boolean;
  /** The exit status for a wrong option or job file. */
  readonly wrongCallStatus: number;
  /** The form of the `normal` output. */
  readonly text: 'qpair' | 'fio';
  /** Warnings go in the result, and a run that succeeds writes nothing to standard error. */
  readonly keepsStandardErrorEmpty: boolean;

  /** Each `filename` adds files to the job, under the first directory that is in force where it stands. */
  readonly resolvesPathsInOrder: boolean;
  /** A job's own files are named for its section, and missing directories on the way to a file are made. */
  readonly namesFilesBySection: boolean;
  /** The default of `overwrite`: whether a write job's new file is filled, or only allocated. */
  readonly fillsNewFiles: boolean;
  /** A read job extends a file that holds too little data. Otherwise it is refused. */
  readonly extendsShortFiles: boolean;
  /** A region that reaches past the end of a device stops there. Otherwise the job is refused. */
  readonly stopsAtDeviceEnd: boolean;
  /** A sequential job's last block may run past `size`, if the file is longer. */
  readonly finishesLastBlock: boolean;

  /** The default of `ioengine`. */
  readonly engine: 'auto' | 'psync';
  /** By default, requests are submitted and reaped one at a time, and a rate never sends them in bursts. */
  readonly takesRequestsSingly: boolean;
  /** An asynchronous engine's submission latency is timed apart from its completion latency. */
  readonly timesSubmission: boolean;
  /** `fsync` and `sync=1` also write a file's metadata. Otherwise they are `fdatasync` and `O_DSYNC`. */
  readonly syncsMetadata: boolean;
  /** The default of `fadvise_hint`: whether the kernel is told that a job is random or sequential. */
  readonly advisesKernel: boolean;

  /** The default of `verify_state_save`. */
  readonly savesVerifyState: boolean;
  /** What was written is read back even after the run time. */
  readonly verifiesPastRuntime: boolean;
  /** A job may have `verify` on a target that keeps no data. It reads the blocks back, and checks nothing. */
  readonly mayVerifyNothing: boolean;
}

/** Each convention of `qpair bench`, and then that of `qpair fio`. */
const TABLE: { readonly [Name in keyof Conventions]: readonly [Conventions[Name], Conventions[Name]] } = {
  decimalIecUnits: [false, true],
  emptiesUnsetVariables: [false, true],
  takesTargets: [true, false],
  takesShortenedNames: [false, true],
  wrongCallStatus: [2, 1],
  text: ['qpair', 'fio'],
  keepsStandardErrorEmpty: [false, true],
  resolvesPathsInOrder: [false, true],
  namesFilesBySection: [false, true],
  fillsNewFiles: [true, false],
  extendsShortFiles: [false, true],
  stopsAtDeviceEnd: [false, true],
  finishesLastBlock: [false, true],
  engine: ['auto', 'psync'],
  takesRequestsSingly: [false, true],
  timesSubmission: [false, true],
  syncsMetadata: [false, true],
  advisesKernel: [false, true],
  savesVerifyState: [false, true],
  verifiesPastRuntime: [true, false],
  mayVerifyNothing: [false, true],
};

function column(index: 0 | 1): Conventions {
  const entries = Object.entries(TABLE).map(([name, row]) => [name, row[index]]);
  return Object.fromEntries(entries) as Conventions;
}

export const BENCH_CONVENTIONS = column(0);
export const FIO_CONVENTIONS = column(1);
