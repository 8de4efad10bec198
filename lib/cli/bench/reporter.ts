import { statusOf } from '../../base/os/file-identity.js';
import { benchText } from '../../report/bench-text.js';
import { fioHeader, layoutLine } from '../../report/fio/header.js';
import { samplingWarnings } from '../../report/fio/sections.js';
import { terseText } from '../../report/fio/terse.js';
import { fioText } from '../../report/fio/text.js';
import type { DriveRecord, FioDiskUse, FioDocument } from '../../report/saved/fio-document.js';
import { fioDocument, formatDocument } from '../../report/saved/fio-json.js';
import { allTargets, targetNames } from '../../workload/jobs/files.js';
import type { Job } from '../../workload/jobs/job.js';
import { groupResults, type JobResult } from '../../workload/results/result.js';
import { recordRun } from '../shared/run-record.js';
import { watchDisks } from './disk-use.js';
import { benchProgress, fioProgress, type ProgressDisplay } from './eta.js';
import type { CheckedRun } from './measure.js';
import type { ReportFormat } from './output.js';
import { ReportPrinter } from './printer.js';
import { divertProcessWarnings } from './process-warnings.js';

/** The entries of a report, and their JSON. */
export interface RunReport {
  readonly results: readonly JobResult[];
  readonly document: FioDocument;
}

const sizeOf = (target: string) => Number(statusOf(target)?.size ?? 0);

/** Notes the sizes of the jobs' files. The function that it returns gives fio's lines for those that have grown. */
function watchLayout(jobs: readonly Job[]): () => string {
  const sizes = new Map(allTargets(jobs).map((target) => [target, sizeOf(target)]));
  const addedTo = (target: string) => {
    const added = sizeOf(target) - (sizes.get(target) ?? Infinity);
    sizes.delete(target);
    return added > 0 ? added : [];
  };
  const linesOf = (job: Job) =>
    Array.from({ length: job.clones }, (_, clone) => layoutLine(job, targetNames(job, clone).flatMap(addedTo)));
  return () => jobs.flatMap(linesOf).join('');
}

/**
 * Prints all that belongs to a run's result, from fio's header to the last report. A run calls `prepare`, then `start`
 * once its files are laid out, and `stop` however it ends.
 */
export class RunReporter {
  readonly printer: ReportPrinter;
  progress: ProgressDisplay = {};
  /** In ms since 1970. */
  startedAtMs = Date.now();

  readonly #run: CheckedRun;
  readonly #processWarnings: ReadonlySet<string>;
  #jobs: readonly Job[] = [];
  #drives: DriveRecord[] = [];
  #pendingHeader: (() => string) | undefined;
  #readDisks = (): FioDiskUse[] => [];
  #timer: NodeJS.Timeout | undefined;
  #hasReported = false;

  constructor(run: CheckedRun) {
    this.printer = new ReportPrinter(run.output.path);
    this.#run = run;
    this.#processWarnings = run.conventions.keepsStandardErrorEmpty ? divertProcessWarnings() : new Set();
  }

  prepare(jobs: readonly Job[], drives: DriveRecord[]): void {
    const { conventions, output } = this.#run;
    this.#jobs = jobs;
    this.#drives = drives;
    if (conventions.text === 'qpair') {
      this.progress = benchProgress(output.eta);
      return;
    }
    const { usesStandardOutput } = this.printer;
    const isParsed = usesStandardOutput && output.formats.some((format) => format !== 'normal');
    if (!isParsed) this.progress = fioProgress(output.eta, jobs);
    if (!output.formats.includes('normal')) return;
    const layout = watchLayout(jobs);
    // A file keeps its earlier result until the run is past all that could refuse it.
    if (usesStandardOutput) this.printer.print(fioHeader(jobs));
    this.#pendingHeader = () => (usesStandardOutput ? '' : fioHeader(jobs)) + layout();
  }

  start(resultsSoFar: () => JobResult[]): void {
    const { statusIntervalMs } = this.#run.output;
    if (this.#pendingHeader !== undefined) this.printer.print(this.#pendingHeader());
    this.startedAtMs = Date.now();
    this.#readDisks = watchDisks(allTargets(this.#jobs.filter((job) => job.reportsDiskUse)));
    this.progress.start?.(resultsSoFar);
    if (statusIntervalMs !== undefined)
      this.#timer = setInterval(() => this.#printSoFar(resultsSoFar()), statusIntervalMs);
  }

  /** Later reports give the disks' use up to now. */
  stop(): void {
    const disks = this.#readDisks();
    this.#readDisks = () => disks;
    clearInterval(this.#timer);
    this.progress.stop?.();
  }

  /** `clones` has a result for each clone. */
  compile(clones: readonly JobResult[], drives: DriveRecord[], interrupted: boolean): RunReport {
    const { request, output } = this.#run;
    const results = groupResults(clones).map((result) => ({
      ...result,
      warnings: [...result.warnings, ...samplingWarnings(result), ...this.#processWarnings],
    }));
    const document = fioDocument(results, {
      run: recordRun(drives, interrupted),
      globalOptions: request.globalOptions,
      bins: output.bins,
      disks: this.#readDisks(),
    });
    return { results, document };
  }

  print(report: RunReport): void {
    const texts = this.#run.output.formats.map((format) => this.#format(report, format));
    this.printer.print(texts.join(''));
    this.#hasReported = true;
  }

  #printSoFar(clones: readonly JobResult[]): void {
    if (clones.length === 0) return;
    const report = this.compile(clones, this.#drives, false);
    report.document.qpair.interim = true;
    this.progress.clear?.();
    this.print(report);
  }

  #format({ results, document }: RunReport, format: ReportFormat): string {
    const { conventions, output } = this.#run;
    const isFio = conventions.text === 'fio';
    switch (format) {
      case 'terse':
        return terseText(results, document, output.terseVersion);
      case 'json':
        return formatDocument(document, isFio ? ' : ' : ': ');
      case 'normal': {
        if (isFio) return fioText(results, document);
        const followsText = this.#hasReported || output.formats.length > 1;
        return (followsText ? '\n' : '') + benchText(results, document.qpair.drives);
      }
    }
  }
}
