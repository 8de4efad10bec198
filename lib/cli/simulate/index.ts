import { schemeOf } from '../../backends/schemes.js';
import { invalid, show } from '../../base/errors.js';
import type { Arguments } from '../../base/input/arguments.js';
import { number } from '../../base/input/check.js';
import { MAX_DEPTH } from '../../base/request.js';
import { formatDuration, parseDuration, whole } from '../../base/units.js';
import { parseDrive } from '../../drive-model/settings.js';
import { readTrace } from '../../drive-model/trace/index.js';
import { choosePolicy } from '../../policies/index.js';
import { SideCoreChoice } from '../../policies/moderation/choice.js';
import { parsePolicy, splitPolicies } from '../../policies/text.js';
import type { Chart } from '../../report/render/document.js';
import { simulationReport, timelineChart } from '../../report/simulation.js';
import { makeRequests } from '../../simulation/requests.js';
import { type Scenario, simulate } from '../../simulation/simulate.js';
import { summarize } from '../../simulation/summary.js';
import { blockBytes, percent } from '../../workload/jobs/values.js';
import { OUTPUT_FORMAT, type Subcommand } from '../shared/command.js';
import { guardFiles } from '../shared/file-guard.js';
import { publish } from '../shared/publish.js';
import { CORE_OPTIONS, runCore } from './figures.js';

const DEFAULT_DRIVE = 'sim:latency=400us,jitter=5%,step=1000ios:100us';
const DEFAULT_POLICIES = 'interrupt,poll,lhp,pas,dpas';
const DEFAULT_IOS = 5000;

/** A little over the longest trace, so that `--ios=5m` fits. */
const MAX_IOS = 5 * 2 ** 20;

function readPolicies(args: Arguments) {
  const lists = args.value('policy') === undefined ? [DEFAULT_POLICIES] : args.values('policy');
  return lists.flatMap(splitPolicies).map((name) => {
    const choice = choosePolicy(parsePolicy(name));
    if (choice.polling === 'hybrid') throw invalid("hybrid is the kernel's code, and cannot be simulated", 'try lhp');
    if (choice instanceof SideCoreChoice) throw invalid(`${show(name)} needs a second core`, '--figure simulates one');
    return { name, choice };
  });
}

function readDrive(args: Arguments) {
  const [operand] = args.operands(1);
  if (operand !== undefined && schemeOf(operand)?.engine !== 'sim') {
    throw invalid(`${show(operand)} is not a device model`, 'write one like sim:latency=200us, or give --trace=FILE');
  }
  const target = operand ?? (args.value('trace') === undefined ? DEFAULT_DRIVE : undefined);
  const drive = parseDrive(target ?? 'sim:');
  drive.tracePath = args.value('trace') ?? drive.tracePath;
  drive.traceColumn = args.value('column') ?? drive.traceColumn;
  if (drive.traceColumn !== undefined && drive.tracePath === undefined) {
    throw invalid('--column names a column of a trace', 'add --trace=FILE');
  }
  return { target, drive };
}

function readScenario(args: Arguments, drive: Scenario['drive']): Scenario {
  const ios = args.parsed('ios', whole(1, MAX_IOS));
  const depth = args.parsed('iodepth', whole(1, MAX_DEPTH)) ?? 1;
  const wakeNs = number(0, 1e9)(parseDuration(args.value('wake') ?? '2us', '--wake', 'us'), '--wake, in ns,');
  const mix = {
    readShare: args.parsed('rwmixread', percent) ?? 1,
    sizes: (args.value('bs') ?? '4k').split(',').map((size) => blockBytes(size, '--bs')),
    seed: drive.seed,
  };
  const trace = drive.tracePath === undefined ? undefined : readTrace(drive.tracePath, drive.traceColumn);
  const shaping = ['bs', 'rwmixread'].find((name) => args.value(name) !== undefined);
  if (trace?.requests !== undefined && shaping !== undefined) {
    throw invalid("a fio log gives each request's direction and size", `leave out --${shaping}`);
  }
  const requests = makeRequests(ios ?? trace?.latenciesNs.length ?? DEFAULT_IOS, mix, trace?.requests);
  return { drive, traceNs: trace?.latenciesNs, requests, depth, wakeNs };
}

async function run(args: Arguments): Promise<number> {
  await guardFiles(args, { targets: args.positionals });
  if (args.options.some(({ name }) => Object.hasOwn(CORE_OPTIONS, name))) return runCore(args);
  args.wantsJson();
  const html = args.value('html');
  const policies = readPolicies(args);
  const { target, drive } = readDrive(args);
  const scenario = readScenario(args, drive);

  const charts: Chart[] = [];
  const summaries = policies.map(({ name, choice }) => {
    const outcome = simulate(choice, scenario);
    if (html !== undefined) charts.push(timelineChart(name, outcome.timeline));
    return summarize(name, outcome);
  });

  const { depth, wakeNs } = scenario;
  const source = [target, args.value('trace')].filter((each) => each !== undefined).join(' with ');
  const setup =
    `Simulated in virtual time: ${summaries[0].ios} requests at depth ${depth} on ${source}. ` +
    `The mean device latency is ${formatDuration(summaries[0].mean_device_ns)}, and a wake-up costs ${formatDuration(wakeNs)}.`;
  const report = simulationReport(setup, summaries, charts);
  const document = { format: 1, model: target ?? null, wake_ns: wakeNs, iodepth: depth, policies: summaries };
  await publish(args, { title: 'qpair simulate', json: JSON.stringify(document, null, 2), report });
  return 0;
}

export const command: Subcommand = {
  usage: '[sim:MODEL] [OPTIONS]',
  description:
    'Runs the policies against a device model or a trace, in virtual time. The same call gives the same result.\n' +
    `With neither, the model is a drive that gets faster: ${DEFAULT_DRIVE}`,
  options: {
    policy: { value: 'LIST', help: `policies, each with any settings (${DEFAULT_POLICIES})`, aliases: ['policies'] },
    trace: {
      value: 'FILE',
      file: 'input',
      help: 'latencies: one a line (in us, or with a unit), CSV, or a fio latency log',
    },
    column: { value: 'NAME', help: "the trace's column, by name or counted from 1 (the one named latency)" },
    wake: { value: 'TIME', help: 'what a wake-up adds to a sleep; 0 shows pure tracking (2us)' },
    ios: { value: 'N', help: `how many requests (the whole trace, or ${DEFAULT_IOS})`, aliases: ['number_ios'] },
    iodepth: { value: 'N', help: 'requests in flight (1)' },
    bs: { value: 'SIZES', help: 'request size, or several to mix evenly, as in 4k,64k (4k)' },
    rwmixread: { value: 'PERCENT', help: 'the share of reads (100)' },
    ...CORE_OPTIONS,
    html: { value: 'FILE', file: 'output', help: 'plot device latency, sleep and observed latency for each policy' },
    'output-format': OUTPUT_FORMAT,
  },
  run,
};
