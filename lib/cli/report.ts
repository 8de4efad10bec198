import { invalid } from '../base/errors.js';
import { renderText } from '../report/render/document.js';
import { renderPage, writePage } from '../report/render/page.js';
import { resultsBlocks } from '../report/results-page.js';
import { type GateCheck, judge, missesOf } from '../report/saved/gate.js';
import { readSavedResult } from '../report/saved/read.js';
import { percentileOf, type SavedResult } from '../report/saved/result.js';
import { OUTPUT_FORMAT, type Subcommand } from './shared/command.js';
import { guardFiles } from './shared/file-guard.js';
import { announce, RESULT_OPTIONS, readGate } from './shared/results.js';

const MAX_RESULTS = 64;
const TITLE = 'qpair report';
const DEFAULT_PAGE = 'qpair-report.html';

function summaryOf(result: SavedResult, findings: readonly GateCheck[] | undefined): object {
  const jobs = result.jobs.map((job) => ({
    name: job.name,
    error: job.error ?? null,
    cpu_ns_per_io: job.cpuNsPerIo ?? null,
    directions: job.flows.map((flow) => ({
      direction: flow.direction,
      iops: flow.iops,
      bw_bytes: flow.bytesPerSecond,
      mean_ns: flow.latency?.meanNs ?? null,
      p50_ns: percentileOf(flow, 50) ?? null,
      p99_ns: percentileOf(flow, 99) ?? null,
    })),
  }));
  const gate = findings ? { passed: missesOf(findings).length === 0, findings } : null;
  return { file: result.label, jobs, gate };
}

export const command: Subcommand = {
  usage: 'A.json [B.json …] [OPTIONS]',
  description:
    "Lays saved results, ours or fio's, side by side on one offline page, and holds them to a baseline or to limits.\n" +
    `With no options the page goes to standard output, or to ${DEFAULT_PAGE} if that is a terminal.`,
  options: {
    ...RESULT_OPTIONS,
    html: { value: 'FILE', file: 'output', help: 'write the page here, and print its tables', aliases: ['output'] },
    'output-format': OUTPUT_FORMAT,
  },

  async run(args) {
    const paths = args.positionals;
    if (paths.length === 0 || paths.length > MAX_RESULTS) {
      throw invalid(
        `report was given ${paths.length} results`,
        `name 1 to ${MAX_RESULTS}, as in: qpair report a.json b.json`,
      );
    }
    const json = args.wantsJson();
    const gate = readGate(args);
    const onlyPage = args.options.length === 0;
    const page = onlyPage && process.stdout.isTTY ? DEFAULT_PAGE : args.value('html');
    await guardFiles(args, {
      inputs: paths.map((path) => ({ role: 'the result', path })),
      outputs: onlyPage && page !== undefined ? [{ role: '--html', path: page }] : [],
    });

    const results = paths.map((path) => readSavedResult(path));
    const gated = new Map(gate && results.map((result) => [result, judge(result, gate)]));
    const baseline = gate?.baseline && !paths.includes(gate.baseline.result.label) ? [gate.baseline.result] : [];
    const blocks = resultsBlocks([...results, ...baseline], gated);

    if (json) {
      const summaries = results.map((result) => summaryOf(result, gated.get(result)));
      process.stdout.write(`${JSON.stringify({ format: 1, results: summaries }, undefined, 2)}\n`);
    } else {
      process.stdout.write(onlyPage && page === undefined ? await renderPage(TITLE, blocks) : renderText(blocks));
    }
    if (page !== undefined) await writePage(page, TITLE, blocks);
    if (onlyPage && page !== undefined) process.stderr.write(`qpair: the page is ${page}\n`);
    return [...gated].map(([result, findings]) => announce(result, findings)).every(Boolean) ? 0 : 1;
  },
};
