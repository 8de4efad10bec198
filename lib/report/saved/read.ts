import { errnoText, invalid, show } from '../../base/errors.js';
import { readTextFile } from '../../base/input/text-file.js';
import { total } from '../../base/statistics.js';
import { formatSize } from '../../base/units.js';
import { DIRECTIONS } from '../../workload/jobs/job.js';
import type { Bin } from '../render/document.js';
import { groupBy, mergeClones } from './clones.js';
import { extractJson } from './extract.js';
import { Field, isRecord } from './field.js';
import { FORMAT_VERSION } from './fio-document.js';
import { readSavedSteadyState } from './read-steady.js';
import type { Percentiles, Rates, SavedDirection, SavedJob, SavedResult } from './result.js';

const MAX_BYTES = 64 * 2 ** 20;
const MAX_JOBS = 4096;
/** The entry in which `fio --client` adds up the others. */
const CLIENT_TOTAL = 'All clients';

/** An object whose keys are numbers, as fio's percentiles and bins are. */
function numbered(field: Field): [number, number][] {
  const pairs = field.entries().map(([key, value]): [number, number] => [Number(key), value.amount()]);
  return pairs.filter(([key]) => Number.isFinite(key)).sort((a, b) => a[0] - b[0]);
}

/** fio pads its list with a percentile of 0. */
function readPercentiles(latency: Field, unitNs = 1): Percentiles {
  const pairs = numbered(latency.get('percentile')).filter(([percent]) => percent > 0 && percent <= 100);
  return new Map(pairs.map(([percent, value]) => [percent, value * unitNs]));
}

function readRates(series: Field): Rates | undefined {
  const intervalNs = (series.get('interval_ms').optionalAmount() ?? 0) * 1e6;
  const list = (key: string) =>
    series
      .get(key)
      .items()
      .map((item) => item.amount());
  return intervalNs > 0 ? { intervalNs, iops: list('iops'), bytesPerSecond: list('bw_bytes') } : undefined;
}

function readBins(histogram: Field): Bin[] {
  const bins = histogram.items().map((item): Bin => {
    const [latency, count] = item.items();
    if (count === undefined) throw item.wrong('a latency and a count');
    return [latency.amount(), count.amount()];
  });
  return bins.sort((a, b) => a[0] - b[0]);
}

function readFlow(direction: string, fio: Field, ours: Field): SavedDirection {
  // fio 2 counted in microseconds, under keys without a unit.
  const [suffix, unitNs] = fio.get('clat').present ? ['', 1000] : ['_ns', 1];
  const [completion, whole] = [fio.get(`clat${suffix}`), fio.get(`lat${suffix}`)];
  const timed = [whole, completion].filter((kind) => (kind.get('max').optionalAmount() ?? 0) > 0);
  const ranked = timed.find((kind) => kind.get('percentile').present);
  const timeNs = (key: string) => (timed[0].get(key).optionalAmount() ?? 0) * unitNs;
  const iops = fio.get('iops').amount();
  const runtimeNs = (fio.get('runtime').optionalAmount() ?? 0) * 1e6;
  const fioBins = ranked && unitNs === 1 ? numbered(ranked.get('bins')) : [];
  return {
    direction,
    ios: fio.get('total_ios').optionalAmount() ?? Math.round((iops * runtimeNs) / 1e9),
    iops,
    bytesPerSecond: fio.get('bw_bytes').optionalAmount() ?? fio.get('bw').amount() * 1024,
    runtimeNs,
    latency: timed.length > 0 ? { meanNs: timeNs('mean'), maxNs: timeNs('max') } : undefined,
    percentiles: ranked ? readPercentiles(ranked, unitNs) : new Map(),
    bins: ours.get('histogram').present ? readBins(ours.get('histogram')) : fioBins,
    duePercentiles: readPercentiles(ours.get('due_lat_ns')),
    series: readRates(ours.get('series')),
  };
}

function facts(pairs: readonly (readonly [string, string])[]): Map<string, string> {
  return new Map(pairs.filter(([, value]) => value !== ''));
}

function sizeText(bytes: Field): string {
  return bytes.present ? formatSize(bytes.amount()) : '';
}

function readJob(job: Field, globals: Field): SavedJob {
  const ours = job.get('qpair');
  // With unified_rw_reporting=both, "mixed" repeats the other three.
  const directions = DIRECTIONS.some((direction) => job.get(direction).present) ? DIRECTIONS : ['mixed'];
  const flows = directions
    .filter((direction) => job.get(direction).present)
    .map((direction) => readFlow(direction, job.get(direction), ours.get(direction)))
    .filter((flow) => flow.ios > 0);
  const amount = (key: string) => job.get(key).optionalAmount() ?? 0;
  const [errno, ios] = [amount('error'), total(flows.map((flow) => flow.ios))];
  const cpuNs = (amount('usr_cpu') + amount('sys_cpu')) * amount('job_runtime') * 1e4;
  const options = [...globals.entries(), ...job.get('job options').entries()].filter(([key]) => key !== 'name');
  const targets = ours.get('targets').items();
  const described = targets.map((one) => `${one.get('target').text()} (${sizeText(one.get('size_bytes'))})`);
  if (!job.get('jobname').present) throw job.get('jobname').wrong('text');
  const ramp = options.findLast(([key]) => key === 'steadystate_ramp_time')?.[1].text();
  const steadyState = readSavedSteadyState(job, Math.max(0, ...flows.map((flow) => flow.runtimeNs)), ramp);
  return {
    name: [job.get('hostname').text(), job.get('jobname').text()].filter((part) => part !== '').join(': '),
    group: job.get('groupid').text(),
    clones: 1,
    error: errno === 0 ? undefined : ours.get('error_message').text() || errnoText(Math.ceil(errno)),
    options: new Map(options.map(([key, value]) => [key, value.text()])),
    flows,
    userShare: amount('usr_cpu') / 100,
    systemShare: amount('sys_cpu') / 100,
    switches: amount('ctx'),
    cpuNsPerIo: ours.get('cpu_ns_per_io').optionalAmount() ?? (cpuNs > 0 && ios > 0 ? cpuNs / ios : undefined),
    wakeups: ours.get('wakeups').optionalAmount(),
    obtained: facts([
      ...['engine', 'policy', 'polling', 'api'].map((key) => [key, ours.get(key).text()] as const),
      ['targets', described.join(', ')],
    ]),
    policyStats: ours.get('policy_stats').value,
    steadyStates: steadyState === undefined ? [] : [steadyState],
    warnings: ours
      .get('warnings')
      .items()
      .map((warning) => warning.text()),
  };
}

/** Job names may repeat. Each one after the first gets its number, so that two runs of a file still match. */
export function uniqueNames(names: readonly string[]): string[] {
  const seen = new Map<string, number>();
  return names.map((name) => {
    const count = (seen.get(name) ?? 0) + 1;
    seen.set(name, count);
    return count === 1 ? name : `${name} #${count}`;
  });
}

function readJobs(root: Field, name: string): SavedJob[] {
  const entries = root.first('jobs', 'client_stats').items();
  if (entries.length === 0 || entries.length > MAX_JOBS) {
    throw invalid(`${name} has ${entries.length} jobs`, `give a result with 1 to ${MAX_JOBS}`);
  }
  const own = entries.filter((job) => root.get('jobs').present || job.get('jobname').text() !== CLIENT_TOTAL);
  const read = own.map((job) => readJob(job, root.get('global options')));
  // Clones have the same options, where two sections of one name do not.
  const clones = groupBy(read, (job) => JSON.stringify([job.group, job.name, [...job.options]]));
  const jobs = clones.map((parts) => ({
    ...mergeClones(parts),
    steadyStates: parts.flatMap((part) => part.steadyStates),
  }));
  const names = uniqueNames(jobs.map((job) => job.name));
  return jobs.map((job, index) => ({ ...job, name: names[index] }));
}

function driveFacts(drive: Field, index: number, drives: readonly Field[]): [string, string][] {
  const name = drives.length > 1 ? `drive ${index + 1}` : 'drive';
  const text = (key: string) => drive.get(key).text();
  const temperatures = ['before', 'after']
    .filter((when) => drive.get(`temperature_${when}_c`).present)
    .map((when) => `${text(`temperature_${when}_c`)} °C ${when}`);
  return [
    [name, text('device') === '' ? text('target') : `${text('target')} on ${text('device')}`],
    ...['model', 'firmware', 'scheduler', 'coalescing'].map((key): [string, string] => [`${name} ${key}`, text(key)]),
    [`${name} temperature`, temperatures.join(', ')],
  ];
}

/** The tool, the machine and the drives, from a document with a `qpair` key or from fio's. */
export function readFacts(root: Field): Map<string, string> {
  const run = root.get('qpair');
  const system = (key: string) => run.get('system').get(key);
  const disks = root.get('disk_util').items();
  return facts([
    ['tool', run.present ? `qpair ${run.get('version').text()}` : root.get('fio version').text()],
    ['time', root.get('time').text()],
    ['kernel', `${system('kernel').text()} ${system('arch').text()}`.trim()],
    ['CPU', system('cpu').present ? `${system('cpus').text()} × ${system('cpu').text()}` : ''],
    ['memory', sizeText(system('memory_bytes'))],
    ['Node', system('node').text()],
    ['drive', disks.map((disk) => disk.get('name').text()).join(', ')],
    ...run.get('drives').items().flatMap(driveFacts),
  ]);
}

/** Takes a parsed document of ours or of fio's. `label` names it in reports and in errors. */
export function toSavedResult(document: unknown, label: string): SavedResult {
  const name = show(label);
  const root = new Field(document, name);
  const run = root.get('qpair');
  const format = run.get('format').optionalAmount() ?? FORMAT_VERSION;
  if (format > FORMAT_VERSION) {
    throw invalid(`${name} is in format ${format}, and this qpair reads up to ${FORMAT_VERSION}`, 'upgrade qpair');
  }
  return {
    label,
    // If the last report in a file is an interim one, the run was killed before its end.
    interrupted: run.get('interrupted').value === true || run.get('interim').value === true,
    facts: readFacts(root),
    command: run
      .get('command')
      .items()
      .map((word) => word.text()),
    jobs: readJobs(root, name),
    warnings: [],
  };
}

/** Reads what `qpair bench` or fio saved with `--output-format=json` or `json+`. */
export function readSavedResult(path: string): SavedResult {
  const warnings: string[] = [];
  const text = readTextFile(path, 'the result', MAX_BYTES, () => {
    warnings.push('it is not UTF-8, so its names are read as Latin-1; save it as UTF-8');
  });
  const hasJobs = (value: unknown) => isRecord(value) && ('jobs' in value || 'client_stats' in value);
  const { last, count } = extractJson(text, show(path), hasJobs);
  if (count === 0) {
    throw invalid(
      `${show(path)} holds no JSON with jobs`,
      'save one with --output-format=json from qpair bench or fio',
    );
  }
  if (count > 1) warnings.push(`it holds ${count} results, of which the last is used`);
  return { ...toSavedResult(last, path), warnings };
}
