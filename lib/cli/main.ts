#!/usr/bin/env node
import type { Subcommand } from './shared/command.js';
import type { OwnSyntax } from './syntax.js';

type LoadCommand = () => Promise<{ command: Subcommand & Partial<OwnSyntax> }>;

// Everything else loads on demand, so that `qpair --help` costs little more than starting Node.
const COMMANDS: Readonly<Record<string, readonly [summary: string, load: LoadCommand]>> = {
  bench: ["measure a drive or a file, with fio's options and job files", () => import('./bench/index.js')],
  fio: ["the same with fio's conventions, for what was written for fio", () => import('./fio/index.js')],
  doctor: ['say which engines and policies work here, and how to get the rest', () => import('./doctor.js')],
  compare: ['find the best way to wait on a drive', () => import('./compare.js')],
  simulate: [
    'run the policies against a device model or a trace, in virtual time',
    () => import('./simulate/index.js'),
  ],
  tune: ['pick the settings of calibrated interrupts for a drive', () => import('./tune.js')],
  profile: ['find the bottleneck: the drive, the kernel or the CPU', () => import('./profile.js')],
  report: ['draw saved results as one HTML page', () => import('./report.js')],
  bind: ['hand an NVMe controller to the user-space driver', () => import('./bind.js')],
  unbind: ['give it back to the kernel', () => import('./unbind.js')],
  serve: ['export a target over NVMe/TCP', () => import('./serve.js')],
};

function columns(rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}\n`).join('');
}

function overview(): string {
  const commands = columns(Object.entries(COMMANDS).map(([name, [summary]]) => [name, summary]));
  return `Usage: qpair COMMAND [OPTIONS]\n\n${commands}\nRun "qpair COMMAND --help" for its options.\n`;
}

function help(name: string, command: Subcommand): string {
  const rows = Object.entries(command.options)
    .filter(([, spec]) => spec.help !== '')
    .map(([option, spec]) => [`--${option}${spec.value === undefined ? '' : `=${spec.value}`}`, spec.help] as const);
  return `Usage: qpair ${name} ${command.usage}\n\n${command.description}\n\n${columns(rows)}`;
}

async function runCommand(name: string, words: string[]): Promise<number> {
  const { invalid, isWrongCall, QpairError, show } = await import('../base/errors.js');
  let wrongCallStatus = 2;
  try {
    if (!Object.hasOwn(COMMANDS, name)) {
      const { suggest } = await import('../base/input/check.js');
      throw invalid(`unknown command ${show(name)}`, suggest(name, Object.keys(COMMANDS)));
    }
    const [, load] = COMMANDS[name];
    const { command } = await load();
    wrongCallStatus = command.wrongCallStatus ?? wrongCallStatus;
    const printHelp = () => {
      process.stdout.write(help(name, command));
      return 0;
    };
    if (words.includes('--help') || words.includes('-h')) return printHelp();
    const { checkRuntime } = await import('../base/os/runtime.js');
    checkRuntime();
    const { Arguments } = await import('../base/input/arguments.js');
    const args = command.parse?.(words) ?? new Arguments(words, command.options);
    return args.flag('help') ? printHelp() : await command.run(args);
  } catch (error) {
    if (!(error instanceof QpairError)) throw error;
    process.stderr.write(`qpair: ${error.message}\n`);
    return isWrongCall(error) ? wrongCallStatus : 1;
  }
}

async function main([name, ...words]: string[]): Promise<number> {
  if (name === undefined) {
    process.stderr.write(overview());
    return 2;
  }
  if (name === '--version' || name === '-v') {
    const { packageVersion } = await import('../base/version.js');
    process.stdout.write(`${packageVersion()}\n`);
    return 0;
  }
  if (name === 'help' && words.length > 0) return runCommand(words[0], ['--help']);
  if (name !== '--help' && name !== '-h' && name !== 'help') return runCommand(name, words);
  process.stdout.write(overview());
  return 0;
}

// A reader that has seen enough, such as `head`, is no failure.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

main(process.argv.slice(2)).then((status) => {
  process.exitCode = status;
});
